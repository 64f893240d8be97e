"""Subjects, their time at risk and events, and the time line."""
