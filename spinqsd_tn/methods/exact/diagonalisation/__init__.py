"""All times at once, from the eigenstates of a constant H in each sector."""
