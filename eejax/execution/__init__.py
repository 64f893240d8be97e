"""Running traced programs: step by step in NumPy at first, and compiled once that pays."""
