"""Regression for rates and for marginal means."""
