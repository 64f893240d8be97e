"""Influence, resampling, batching and devices. Arrays only."""
