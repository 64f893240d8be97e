"""The one policy for finding a root, for a fit and for its resamples."""
