"""The backward pass of `Exact`, which serves all its algorithms, one sector at a time.

sector       a sector's H and initial state, with gradients
eigenstates  the gradient in closed form, for a constant H with no `c_ops`: Eq. (67)
series       autograd through Chebyshev series, for all else
route        which of the two a sector takes
"""
