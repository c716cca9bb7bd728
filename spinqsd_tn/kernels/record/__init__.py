"""From a function in PyTorch to a `Program`, or to a TypeError."""
