"""Batches of matrix product states, with no physics. The first axis is always the trajectory.

Read `state.py` for the order of the legs, and then `tebd.py` or `tdvp.py`. Equations are cited from
docs/theory.md.
"""
