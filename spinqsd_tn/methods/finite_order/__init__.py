"""The hierarchy truncated at an order, and the memory kernel, as in the paper."""
