"""Batches, cores, devices and executors."""
