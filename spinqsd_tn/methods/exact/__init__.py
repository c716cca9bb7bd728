"""The whole state of system and bath, with no truncation."""
