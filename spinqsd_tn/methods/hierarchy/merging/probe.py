"""How a bath would dephase a system that stood still. That is known for any number of spins, so it
shows an error that two counts of groups have in common.
"""

import numpy as np

from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import MAX_J, lengths_of

# Of the run. The first lie closer, since the coherence may be gone early.
_SHARES = np.append(np.geomspace(1 / 64, 1 / 6, 8), np.arange(4, 17) / 16)


def coherence(problem: Problem) -> np.ndarray:
    """Between the lowest and the highest values of the L_a, less the phase from the mean field.

    A spin counts as 2j spins ½, and modes and long spins not at all.
    """
    bath = problem.model.bath
    counts = bath.two_j * (bath.two_j <= 2 * MAX_J * bath._copies)
    p = bath.axis * np.tanh(bath.exponent / 2)[:, None]
    lower, upper = (bath.field + problem.spectra[:, k] @ problem.channels[1] for k in (0, -1))
    drift = counts @ _dot(p, upper - lower)
    rates = lengths_of(lower), lengths_of(upper)
    u, v = (x / rate.clip(1e-300)[:, None] for x, rate in zip((lower, upper), rates, strict=True))
    along_u, along_v, both = _dot(p, u), _dot(p, v), _dot(u, v) + 1j * _dot(p, np.cross(u, v))
    logs = []
    for t in _SHARES * problem.duration / 2:
        (c, s), (C, S) = ((np.cos(rate * t), np.sin(rate * t)) for rate in rates)
        each = c * C + s * S * both + 1j * (s * C * along_u - c * S * along_v)
        phase = counts @ np.angle(each) + drift * t
        logs.append(counts @ np.log(abs(each).clip(1e-300)) + 1j * phase)
    return np.asarray(np.exp(logs))


def up_to_each_output(problem: Problem, gaps: np.ndarray) -> np.ndarray:
    """The largest of the differences between two such curves."""
    ends = np.append(0, _SHARES) * problem.duration
    places = np.searchsorted(ends, problem.times - problem.times[0])
    return np.asarray(np.maximum.accumulate(np.append(0, gaps)).take(places, mode="clip"))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("nb,nb->n", first, second))
