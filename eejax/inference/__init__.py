"""Influence functions, and the quantities that are built on them."""
