"""Columns, values, dates and formulas. Nothing here knows of events."""
