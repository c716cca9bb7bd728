"""SU(2): operators, coherent states, rotations and the draws of labels."""
