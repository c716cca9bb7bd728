"""The whole state of system and bath, with no truncation. `method.py` lists the algorithms."""
