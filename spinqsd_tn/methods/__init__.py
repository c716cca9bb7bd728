"""The methods. Start with `hierarchy`: it is the one that this package is for.

hierarchy       HierarchyMPS: the hierarchy over all k, as a matrix product state
direct_mps      DirectMPS: the same chain with no gauge
finite_order    Hierarchy and MemoryKernel: the paper's truncations
exact, groups   Exact and SpinGroups: the whole state
dephasing       Dephasing and Clusters: where H commutes with the coupling
semiclassical   Semiclassical: classical spins round a quantum core, for hot baths
gaussian        the bosonic counterpart of a bath
multilevel      Multilevel: many cheap trajectories, corrected by a few expensive ones

`base`, `plan` and `knobs` say what a method is. Higher layers see only those, and `catalogue` and
`levels`, which name the methods for them.
"""
