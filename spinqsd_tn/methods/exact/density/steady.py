"""The state that a constant Lindbladian reaches, for the real matrix M of `liouvillian`."""

import warnings

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.methods.exact.density.liouvillian import FIRST_ANGLE, exponential

_WORST_CONDITION = 1e9  # at which a solution errs by up to 1e-7
# Of the time, from the inverse of the norm of M. Round-off grows with it, here to 1e-7. The last
# four only show whether the state stays.
_DOUBLINGS, _WATCHED = 31, 4
_ROUND_OFF = 1e-15  # of a value, before the first doubling


def steady_state(
    M: np.ndarray, start: np.ndarray, trace: np.ndarray, read: np.ndarray
) -> np.ndarray:
    """`trace` gives that of a vector. Only the values that `read` gives need to settle.

    If M has one steady state, every start reaches it (Schirmer and Wang, Phys. Rev. A 81, 062306),
    and one linear solve finds it. With more, which is reached depends on the start.
    """
    from scipy.linalg import LinAlgWarning, lu_factor, lu_solve
    from scipy.linalg.lapack import dgecon

    if not M.any() or not (weight := trace @ start):
        return start
    M = M / abs(M).sum(0).max()
    bordered = M + np.outer(start / abs(start).sum(), trace)
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        factors = lu_factor(bordered, check_finite=False)
    if dgecon(factors[0], 1.0)[0] * _WORST_CONDITION > 1:
        state = lu_solve(factors, start, check_finite=False)
        return np.asarray(state * (weight / (trace @ state)))
    return _by_doubling(M, start, read / weight)


def _by_doubling(M: np.ndarray, start: np.ndarray, read: np.ndarray) -> np.ndarray:
    """The first state whose values change by no more than round-off ever after."""
    square, states = exponential(FIRST_ANGLE * M), [start]
    for _ in range(_DOUBLINGS):
        interrupt.check()
        states.append(square @ states[-1])
        square = square @ square
    values = np.array(states) @ read.T / abs(read * abs(start).sum()).max(1).clip(1)
    allowed = _ROUND_OFF * 2.0 ** np.arange(len(states)).clip(10)
    for k in range(len(states) - _WATCHED):
        if (abs(values[k:] - values[k]).max(1) <= allowed[k:]).all():
            return states[k]
    raise ValueError(
        "tlist ends at infinity, but the state does not settle: a part that c_ops do not damp "
        "oscillates for ever, or relaxes too slowly to resolve. End it at a finite time."
    )
