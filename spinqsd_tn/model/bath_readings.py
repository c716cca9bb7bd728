"""The operators of a problem's `BathTerm`s, and the observables that their readings add up to.

A method reads each term less the mean that its spins have at the start, Eq. (71) of the theory.
That difference is the same in a bath that was merged or doubled, and keeps its digits in a mode.
"""

from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.bath_observables import FIELD
from spinqsd_tn.model.bilinear import Bilinear
from spinqsd_tn.model.problem import Problem, memoized
from spinqsd_tn.spin.operators import LONGEST_J
from spinqsd_tn.spin.thermal import occupation

BATH_TERMS = "bath_terms"  # the quantity (B, K) that a solver reads
_DEVIATIONS = 4  # standard ones, which stand for the range of a sum over many spins


class TermOperators(NamedTuple):
    """Term k is systems[k] ⊗ (Σ weights[k]·J + the terms of `bilinear[k]`)."""

    systems: np.ndarray  # (K, d, d)
    weights: np.ndarray  # (K, N, 3)
    bilinear: list[Bilinear]
    means: np.ndarray  # (K,): of Σ weights·J at the start. A mode's Jz is counted from its top

    def offsets(self, problem: Problem, tops: np.ndarray) -> np.ndarray:
        """What is to be added to Σ weights·(J − tops ẑ), (..., K), for `tops` (..., N)."""
        bath, tops = problem.model.bath, tops.copy()
        tops[..., bath._modes] -= bath.j[bath._modes]
        return np.asarray(tops @ self.weights[:, :, 2].T - self.means)


@memoized
def term_operators(problem: Problem) -> TermOperators:
    model, bath, systems, weights, bilinear = problem.model, problem.model.bath, [], [], []
    whole = Bilinear.of(bath.quadrupole, bath.pairs, model.L, np.arange(len(model.L)))
    for row, channel, k, part in problem.observables.bath_terms:
        system = np.eye(model.dimension) if channel == FIELD else np.asarray(model.L[channel])
        if part:
            system = np.asarray(problem.observables.operators[row]) * (1, -1j)[part - 1]
            system = (system + system.conj().T) / 2
        inside, vectors = (
            bath.members(k),
            bath.field if channel == FIELD else bath.coupling[:, channel],
        )
        tensors = whole.tensors[:, channel + 1 : channel + 2]
        kept = inside[whole.spins[:, 0]] & tensors.any((1, 2, 3))
        systems.append(system + 0j)
        weights.append(np.asarray(vectors) * inside[:, None])
        bilinear.append(
            Bilinear(system[None], whole.spins[kept], tensors[kept].reshape(-1, 1, 3, 3))
        )
    means = np.tensordot(weights, _mean_spins(problem), 2)
    return TermOperators(np.array(systems), np.array(weights), bilinear, means)


def _mean_spins(problem: Problem) -> np.ndarray:
    bath = problem.model.bath
    means = bath.isolated_polarization * bath.j[:, None] * (problem.beta is None)
    means[bath._modes, 2] = -occupation(bath.exponent[bath._modes])
    return np.asarray(means)


def starts_at_its_mean(problem: Problem) -> bool:
    """Whether every reading is 0 at the first time, on average."""
    return problem.beta is None and problem.model.bath.is_linear


def bath_values(
    problem: Problem, readings: np.ndarray, states: np.ndarray
) -> dict[int, np.ndarray]:
    """Each row's values (B, T), from the readings (B, T, K) and the system's ρ (B, T, d, d)."""
    terms, model, times = term_operators(problem), problem.model, problem.times
    if starts_at_its_mean(problem):  # so a trajectory's own first reading is a control variate
        decay = 0.0 if model.loss is None else np.linalg.norm(model.loss, 2)
        kept = np.outer(np.exp(-decay * (times - times[0])), _lasting_shares(problem))
        kept[0] = 1
        readings = readings - kept * readings[:, :1]
    totals = readings + np.einsum("kij,btji->btk", terms.systems, states).real * terms.means
    factors, values = model.modulation(times), dict[int, np.ndarray]()
    for k, (row, channel, _, part) in enumerate(problem.observables.bath_terms):
        factor = (1, 1, 1j)[part] * (1 if channel == FIELD else factors[:, channel])
        values[row] = values.get(row, 0) + factor * totals[..., k]
    return values


@memoized
def _steady_parts(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The sizes (K, N) of the weights that free precession keeps, and of those that it turns."""
    weights, field = term_operators(problem).weights, np.asarray(problem.model.bath.field)
    larmor, sizes = np.linalg.norm(field, axis=1), np.linalg.norm(weights, axis=2)
    turns = larmor * problem.duration > 1
    turns[problem.model.bath._modes] = True
    unit = field / np.where(larmor > 0, larmor, 1)[:, None]
    across = np.linalg.norm(np.cross(weights, unit), axis=2) * turns
    return np.sqrt((sizes**2 - across**2).clip(0)), across


def _lasting_shares(problem: Problem) -> np.ndarray:
    """Of each term's first deviation, were the bath free. The system's own motion keeps none."""
    steady, turning = ((x**2).sum(1) for x in _steady_parts(problem))
    alone = np.ptp(np.linalg.eigvalsh(term_operators(problem).systems), axis=1) == 0
    return np.asarray(alone * steady / (steady + turning).clip(1e-300))


def bath_ranges(problem: Problem) -> dict[int, np.ndarray]:
    """Each row's centre and width (2, T), over which a trajectory's value can be expected to move.

    The spectrum would be far wider, and that of a mode has no end. Along its field, the bath
    changes by single quanta, whose number is taken to grow as in a random walk.
    """
    terms, bath, (steady, turning) = (
        term_operators(problem),
        problem.model.bath,
        _steady_parts(problem),
    )
    spectra, elapsed = np.linalg.eigvalsh(terms.systems), problem.times - problem.times[0]
    norms, spans = abs(spectra).max(1), np.ptp(spectra, axis=1)
    lengths = np.linalg.norm(bath.isolated_polarization, axis=1) * bath.j
    couplings = (problem.channels[1] ** 2).sum((1, 2)) * bath.spread + 1e-300
    quanta = np.sqrt(steady**2 @ couplings / couplings.sum().clip(1e-300))
    widths = _DEVIATIONS * norms * np.sqrt(turning**2 @ bath.spread)
    widths += spans * (_DEVIATIONS / 2 * np.sqrt(steady**2 @ bath.spread) + abs(terms.means))
    if problem.model.driving_fields.any():  # which may turn every spin over
        widths += 2 * norms * ((steady + turning) @ np.where(bath.j > LONGEST_J, 0, lengths))
    widths += [x.strengths() @ bath.j[x.spins].prod(1) for x in terms.bilinear]
    walk = np.outer(2 * norms * quanta, np.sqrt(1 + problem.scales.fluctuation * elapsed))
    moved = (elapsed > 0) | (not starts_at_its_mean(problem))
    centres, ranges = terms.means * spectra[:, [0, -1]].mean(1), dict[int, np.ndarray]()
    for k, (row, channel, *_) in enumerate(problem.observables.bath_terms):
        peak = 1 if channel == FIELD else problem.peaks[channel]
        ends = peak * np.array([centres[k] + 0 * elapsed, (widths[k] + walk[k]) * moved])
        ranges[row] = ranges.get(row, 0) + ends
    return ranges
