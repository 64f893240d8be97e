"""matplotlib plots. Each takes axes, or makes them, and returns them."""
