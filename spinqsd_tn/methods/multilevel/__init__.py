"""Multilevel sampling: many cheap trajectories, corrected by a few expensive ones."""
