"""Many unequal spins as a few large ones: "Merging spins" in the theory.

kinds     which spins differ only in their strength and their frequency
nodes     the large spins that stand for one kind
merged    the bath of those, and its labels
choice    how many each kind gets
"""
