"""Tables to checked, sorted arrays."""
