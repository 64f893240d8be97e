"""What all the rest runs on: errors, precision, padding, and programs in NumPy or XLA."""
