"""The density matrix of each sector under a Lindbladian, and its integral up to infinity."""
