"""A bath of unequal spins as a few groups of equal ones."""
