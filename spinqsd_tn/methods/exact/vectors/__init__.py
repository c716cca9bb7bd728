"""State vectors (C, d, D) of the system and a sector, propagated by Chebyshev series."""
