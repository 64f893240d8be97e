"""`EventData` and its descriptive tables."""
