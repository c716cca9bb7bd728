"""The hierarchy over all multi-indices k as a matrix product state. `docs/theory.md` derives it.

method          `HierarchyMPS`, and its plan for each readout
frame           the gauge, and the moving frame with its gain: Eqs. (8), (12), (49)
layout, sites   which spins share which site, and the shift of the L_a: Eq. (45)
tebd            a step by TEBD: Eqs. (46), (47), (50). `commuting_tebd` is that of one sweep
lead            what makes it of fourth order: Eqs. (76), (77)
tdvp            a step by TDVP: Eqs. (10) to (16)
signal          what steers the labels: Eqs. (19), (20)
trajectories    the paper's readout: Eq. (54)
orders          the weight of each order: Eq. (43)
conditional     the conditional readout: Eqs. (24) to (27), (78)
control         its control variate: Eqs. (40), (41), (79), (80)
cap, basis      a cap on the levels: Eqs. (55) to (57), (59). `capped_tebd` has its gates
merging         many spins as a few groups: Eqs. (60), (61)
reduction       where a cap and groups apply

`DirectMPS` is the same chain with no gauge, which `trace` reads. The other files serve both.

Outside this package, `mps.state` holds Eq. (44), and `mps.tebd` sweeps by Eqs. (50) to (53).
`dynamics.generator` has Eq. (48), and `dynamics.flow` has Eqs. (2), (3) and (17).
"""
