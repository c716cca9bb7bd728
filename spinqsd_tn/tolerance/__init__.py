"""Solving to a tolerance. `search.py` is the place to start reading."""
