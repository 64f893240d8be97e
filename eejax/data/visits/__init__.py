"""Covariates between the visits at which they are measured."""
