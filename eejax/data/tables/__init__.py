"""Columns, values and dates. Nothing here knows of events."""
