"""The engine of sampled sectors, for groups of equal spins of any size."""

import math
from functools import cached_property

import numpy as np

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work, in_seconds
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact import expansion
from spinqsd_tn.methods.exact.blocks import Sectored
from spinqsd_tn.methods.exact.drawn import Drawn
from spinqsd_tn.methods.exact.draws import DRAWS, WORTH_FIXING_JZ
from spinqsd_tn.methods.exact.engine import Engine
from spinqsd_tn.methods.exact.evolution import check_terms, spectral_radius
from spinqsd_tn.methods.exact.sectors import Sector
from spinqsd_tn.methods.plan import BATH_SPINS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_A_SECTOR, _A_STEP = 6e-4, 1.5e-4  # seconds of Python
_RARE = 30  # times the mean size, which a sector hardly ever exceeds


class Sampled(Engine):
    """It solves `own`, which may stand for the problem that was asked."""

    quantities, on_host, runs_a_thread = BATH_SPINS, True, 4

    def __init__(self, given: Method, problem: Problem, own: Problem, sectored: Sectored) -> None:
        super().__init__(given, problem)
        self.own, self.sectored, drives = own, sectored, problem.model.drives
        self.sampled, self.step_order = not own.model.bath.is_pure, 4 if drives else None
        self.draws = int(min(DRAWS, sectored.groups.summed(0)))
        if not drives and given.dt in (None, math.inf):
            self.dt = self.stride = math.inf
        else:
            dt = given.dt or default_step(problem, problem.scales.total * bool(drives), 0.5)
            self.dt = dt if dt < math.inf else problem.duration or 1.0
        check_terms(self._angle, problem, given)

    def labels(self, seed: int, numbers: np.ndarray) -> Labels:
        return Labels(numbers, np.zeros((len(numbers), 0, 2)), np.zeros((len(numbers), 0)), seed)

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        once = self.stride is not None and not self.problem.pulses
        return Drawn(self.own, self.sectored, labels, backend, once)

    @cached_property
    def _means(self) -> np.ndarray:
        """2j of each group."""
        groups = self.sectored.groups
        return np.array([x @ w for x, w in zip(groups.two_j, groups.weights, strict=True)])

    @cached_property
    def _amplitudes(self) -> float:
        """Of a vector, on average."""
        charges, state = self.sectored.charges, self.own.state
        size = len(state) * math.prod((self._means + 1).tolist())
        if charges is None or self.sectored.groups.summed(0) <= DRAWS:
            return size
        copies = len(np.unique(charges[state.any(1)]))
        return max(size * copies / (self._means.max() + 1), min(size, WORTH_FIXING_JZ / 2))

    @cached_property
    def _angle(self) -> float:
        sector = Sector(1.0, self.sectored.groups.spins, self._means)
        return spectral_radius(self.own, sector) * self.problem.duration / 2

    def footprint(self) -> Footprint:
        size, spins = self._amplitudes, len(self._means)
        largest = min(_RARE * size, len(self.own.state) * self.sectored.groups.largest)
        terms = largest * (expansion.kept_terms(largest, 8, True, 1) + 2 * spins)
        each = self.draws * (size + 100) * (2 * self.own.state.shape[1] + 2 * spins)
        return Footprint(terms, each, each)

    def work(self, steps: int) -> Work:
        terms = 0 if self.stride else 12 * steps * (1 + bool(self.step_order)) + 1.5 * self._angle
        one = expansion.seconds(self.own, self._amplitudes, len(self._means), self._angle, terms)
        seconds = one * self.own.state.shape[1] + _A_SECTOR + _A_STEP * steps
        return Work(Counts(calls=100 + 10 * steps), in_seconds(self.draws * seconds))
