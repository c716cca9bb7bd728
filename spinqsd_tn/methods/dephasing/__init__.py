"""The product solution: in each common eigenspace of the L_a, every spin only precesses."""
