"""Multilevel sampling: many cheap runs, corrected by a few expensive ones."""
