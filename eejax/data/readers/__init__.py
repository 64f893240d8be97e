"""From each layout of a table to checked records."""
