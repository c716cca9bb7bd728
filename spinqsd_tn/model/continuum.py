"""Whether the spins that sample a spectral density stand for it over a run."""

import numpy as np

from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.spectral import Continuum

_TIMES = 24  # at which the spins are compared with a finer grid
_MOST_TERMS = 2e6  # times × frequencies of that grid, so that an array of them takes 16 MB
_RECURRENCE = 0.1  # the share by which an exponent of decay may differ
_SLIGHT = 0.02  # a difference in that exponent which moves a probability by at most 0.01
_SATURATION = 6  # of Σ j θ⁴ over the spins' tilts θ. From here, Ohmic baths were off by 0.01
_WAY_OUT = "If these very ones are meant, build the bath from its g and omega."


def cautions(problem: Problem, tol: float = _SLIGHT / 2) -> list[str]:
    """A warning if the spins saturate, and another if the grid is too coarse for these times."""
    parts = problem.model.bath._continua if problem.duration else ()
    return [text for part in parts for text in _cautions(problem, part, tol)]


def _cautions(problem: Problem, part: Continuum, tol: float) -> list[str]:
    model, bath, (spins, channels, fine_g, fine_omega) = problem.model, problem.model.bath, part
    # Half the largest change in the coupling that turns a spin away from its field.
    size = max(np.ptp(np.linalg.eigvalsh(model.L[a])) * problem.peaks[a] for a in channels) / 2
    g, omega, warnings = size * bath.coupling[spins, channels[0], 0], -bath.field[spins, 2], []
    tilts = 4 * g * np.sin((omega * problem.duration / 2).clip(max=np.pi / 2)) / omega
    if bath.j[spins] @ tilts**4 > _SATURATION:
        k = int(tilts.argmax())
        warnings.append(
            f"The bath's spins are too strongly coupled to stand for a continuum: that at "
            f"ω = {omega[k]:.3g} may turn by {min(tilts[k], np.pi):.2g} radians. Raise n, and "
            f"leave grid at its default. {_WAY_OUT}"
        )
    count = int(np.clip(_MOST_TERMS / len(fine_g), 1, _TIMES))
    times, j = np.linspace(0, problem.duration, count + 1)[1:], bath.j[spins].mean()
    wrong, share, least, what = np.zeros(count, bool), _RECURRENCE, _SLIGHT, "spins"
    if spins[0] in bath._modes:  # which differ from the continuum by their grid alone
        g = g / np.sqrt(np.tanh(bath.exponent[spins] / 2))
        share, least, what = 2 * tol, 2 * tol, "modes"
    for shift in {0.0, float(np.ptp(np.linalg.eigvalsh(model.static)))}:
        sampled = j * _exponent(g, omega - shift, times)
        true = j * _exponent(size * fine_g, fine_omega - shift, times)
        wrong |= abs(sampled - true) > np.maximum(share * true, least)
    if wrong.any():
        warnings.append(
            f"The bath's {len(spins)} {what} represent their spectral density only until about "
            f"t = {problem.times[0] + times[wrong.argmax()]:.3g}. Raise n, or lower omega_max. "
            + _WAY_OUT
        )
    return warnings


def _exponent(g: np.ndarray, omega: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Σ (2g/ω)² sin²(ωt/2): the decay that the golden rule, or pure dephasing, would give."""
    return (times[:, None] * np.sinc(np.outer(times, omega) / (2 * np.pi))) ** 2 @ g**2
