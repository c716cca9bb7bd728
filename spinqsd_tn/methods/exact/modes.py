"""Bosonic modes for `Exact`: each is held as a spin with `max_level` + 1 levels, in its vacuum."""

import math

import numpy as np

from spinqsd_tn.model.bosons import thermofield
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.scales import coupling_norms
from spinqsd_tn.spin.operators import MAX_J, MODE_TWO_J, lengths_of

MOST_LEVELS = 2 * MAX_J


def usual_cap(problem: Problem) -> int:
    """Three standard deviations above the quanta that a constant L would leave in a mode."""
    alpha = _displacement(problem)
    return min(math.ceil(alpha**2 + 3 * alpha) + 3, MOST_LEVELS)


def doubt(problem: Problem, max_level: int) -> str:
    """A warning if the cap is within two standard deviations of those quanta."""
    alpha = _displacement(problem)
    text = (
        f"max_level={max_level} may be too low: the system can put about {alpha**2:.2g} quanta "
        "into a mode. Raise max_level, or leave it open."
    )
    return text * (max_level < alpha**2 + 2 * alpha)


def _displacement(problem: Problem) -> float:
    bath = thermofield(problem.model.bath)
    coupling = bath.coupling[bath._modes][:, problem.used_channels] * math.sqrt(MODE_TWO_J) / 2
    omega = np.maximum(abs(bath.field[bath._modes, 2]), 2 / (problem.duration or 1))
    return float((coupling_norms(problem.spectra, lengths_of(coupling)) * 2 / omega).max())


def with_capped_modes(problem: Problem, max_level: int) -> Problem:
    """`Hamiltonian` gives these spins the ladders √(2j (k + 1)) of a mode."""
    bath = thermofield(problem.model.bath)
    harmonic = bath.two_j == MODE_TWO_J
    two_j = np.where(harmonic, max_level, bath.two_j)
    coupling = bath.coupling * np.sqrt(bath.two_j / two_j)[:, None, None]
    capped = bath.changed(coupling=coupling, j=two_j / 2, two_j=two_j, _harmonic=harmonic)
    return problem.derived(problem.model.changed(bath=capped))
