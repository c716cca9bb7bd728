"""What both MPS methods share: the order of sites, the gauge, gates and generator."""
