"""Running statistics, results, their file format and their plots."""
