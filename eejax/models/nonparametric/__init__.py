"""Curves and tests that have no parameters."""
