"""Each model joins data, an equation and the engine."""
