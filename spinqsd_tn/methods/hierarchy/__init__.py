"""The hierarchy over all multi-indices k as a matrix product state. `docs/theory.md` derives it.

method          `HierarchyMPS`, and its plan for each readout
frame           the gauge, and the moving frame: Eqs. (8), (49)
layout, sites   which spins share which site: Eqs. (44), (45)
tebd            a step by TEBD: Eqs. (46) to (53)
tdvp            a step by TDVP: Eqs. (10) to (16)
signal          what steers the labels: Eqs. (19), (20)
trajectories    the paper's readout: Eq. (54)
conditional     the conditional readout: Eqs. (24) to (27)
control         its control variate: Eqs. (40), (41)

`DirectMPS` is the same chain with no gauge, which `trace` reads. The other files serve both.
"""
