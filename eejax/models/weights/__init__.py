"""Models that weight rows, events or visits, and are stacked under the fit that uses them."""
