"""Running traced programs: in NumPy at first, and compiled once that pays."""
