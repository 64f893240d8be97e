"""The arrays of the rate equation."""
