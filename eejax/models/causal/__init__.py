"""Pseudo-observations and causal effects."""
