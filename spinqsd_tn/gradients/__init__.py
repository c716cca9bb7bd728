"""Gradients of a result by the tensors of its problem: "Gradients" in the theory.

function     the one `torch.autograd.Function` round a solve
parameters   the user's tensors, and the directions in which they move the problem
adjoints     a backward pass by a method's own adjoint, at a cost that no parameter adds to
differences  one by runs on the same random numbers, for any other method
"""
