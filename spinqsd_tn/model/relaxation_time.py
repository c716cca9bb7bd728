"""How long `c_ops` may take to bring the system and its bath to rest."""

import math

import numpy as np

from spinqsd_tn.model.problem import Problem

_MOST_LEVELS = 24  # for the eigenvalues of a map of d⁴ entries
_UNDAMPED = 1e-9  # a rate over the fastest, which round-off may have made


def relaxation_time(problem: Problem, share: float) -> float:
    """Until the system, and all but this share of the bath's coupling, have that share to go.

    A spin relaxes through the system at the rate of the golden rule, with the system's line taken
    as far from resonance as it can be. This only says where to begin to look.
    """
    bath, (_, coupling), scales = problem.model.bath, problem.channels, problem.scales
    damping = _dampings(problem)
    larmor = bath._larmor
    unit = bath.field / np.where(larmor > 0, larmor, 1)[:, None]
    across = coupling - (coupling * unit[:, None]).sum(2, keepdims=True) * unit[:, None]
    weights = (across**2).sum(2) @ (np.ptp(problem.spectra, axis=1) / 2) ** 2 * bath.j
    system = np.ptp(np.linalg.eigvalsh(problem.model.static))
    detuning = np.maximum(larmor, system + 2 * scales.mean_field)
    rates = weights * (2 * damping / (damping**2 + detuning[:, None] ** 2)).min(1)
    order = np.argsort(rates)
    felt = order[weights[order].cumsum() > share * weights.sum()]
    return -math.log(share) / rates[felt].min(initial=damping[0])


def _dampings(problem: Problem) -> np.ndarray:
    """The slowest and the fastest rate of the system alone, without those that are 0."""
    model, c = problem.model, problem.model.collapse_operators
    squares, one = (c.conj().mT @ c).sum(0), np.eye(model.dimension)
    rates = np.linalg.eigvalsh(squares) / 2
    if model.dimension <= _MOST_LEVELS:
        A = -1j * model.static - squares / 2
        lindbladian = sum(
            (np.kron(x, x.conj()) for x in c), np.kron(A, one) + np.kron(one, A.conj())
        )
        own = -np.linalg.eigvals(lindbladian).real
        rates = own if own.max() > _UNDAMPED * rates.max() else rates
    rates = rates[rates > _UNDAMPED * rates.max()]
    return np.array([rates.min(), rates.max()])
