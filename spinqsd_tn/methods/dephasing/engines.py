"""The engines of pure dephasing: by rotations of single spins, or by matrices of clusters."""

import math

import numpy as np

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work, in_seconds
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import CACHED_STEPS, default_step
from spinqsd_tn.dynamics.tabulated import Table, Tabulated
from spinqsd_tn.methods.base import BATH_SPINS, Axes, Engine, Method
from spinqsd_tn.methods.dephasing.eigenspaces import eigenspaces
from spinqsd_tn.methods.dephasing.matrices import MatrixTrace, pair_count
from spinqsd_tn.methods.dephasing.open import OpenTrace
from spinqsd_tn.methods.dephasing.sequence import HELD, Echoes
from spinqsd_tn.methods.dephasing.steppers import Projections, Trace
from spinqsd_tn.methods.dephasing.subsets import Subsets
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

# Seconds of one core: for D² and D³ in a decomposition and in a product, and for a subcluster.
_EIGH, _PRODUCT, _A_PART = (3e-7, 1e-9), (5e-9, 2e-10), 1e-8


class Rotations(Engine):
    quantities = BATH_SPINS
    always_double = takes_channels = True

    def __init__(self, given: Method, problem: Problem) -> None:
        super().__init__(given, problem)
        self.sampled, self.on_host = self.readout != "trace", problem.is_open
        scales, nonlinear = problem.scales, self.readout == "nonlinear"
        driven = (scales.system + scales.drive) * bool(problem.model.drives)
        self.dt = given.dt or default_step(problem, scales.total if nonlinear else driven, 0.4)
        self.step_order = 4 if nonlinear or problem.model.drives else None

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        if self.readout == "trace":
            return (OpenTrace if self.problem.is_open else Trace)(self.problem, backend)
        assert labels is not None
        return Projections(self.problem, self.readout, labels, backend)

    def footprint(self) -> Footprint:
        problem, model = self.problem, self.problem.model
        size = float(len(eigenspaces(problem).values) * len(model.bath))
        shared = (2 * CACHED_STEPS + 16) * size + model.dimension * problem.state.size
        each = (14 * size + 20 * len(model.bath)) * self.sampled
        return Footprint(shared, each, each)


class Matrices(Rotations):
    def __init__(self, given: Method, problem: Problem, subsets: Subsets) -> None:
        super().__init__(given, problem)
        self.subsets, self._spaces = subsets, len(eigenspaces(problem).values)
        if problem.model.sequence:
            self.stride = problem.duration or 1.0

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        if not self.problem.model.sequence:
            return MatrixTrace(self.problem, self.subsets, backend)
        echoes, names = Echoes(self.problem, self.subsets, backend), ("states", *self.quantities)

        def table(durations: np.ndarray) -> Table:
            return {name: x for name, x in echoes.table(durations).items() if name in names}

        return Tabulated(self.problem, table, backend)

    def footprint(self) -> Footprint:
        copies = 1 if self.problem.model.sequence else 3
        matrices = (copies * self._spaces + 1) * self._summed(2)
        levels = np.sort(self.problem.model.bath.two_j + 1.0)[::-1][: self.subsets.order]
        sizes = [k for k, count in enumerate(self.subsets.numbers, 1) if count]
        largest = math.exp(min(2 * np.log(levels[: max(sizes, default=0)]).sum(), 300))
        coherences = max(self._summed(0) * pair_count(self._spaces), 0)
        coherences = max(coherences, min(coherences * len(self.problem.times), HELD))
        own = matrices + 24 * largest + 8 * coherences + self._parts()
        return Footprint(super().footprint().shared + own, 0, 0)

    def work(self, steps: int) -> Work:
        sizes, pulses = (self._summed(2), self._summed(3)), len(self.problem.model.sequence)
        calls, steps = steps, len(self.problem.times) if pulses else steps
        products = 1 + 2 * math.log2(pulses) if pulses else 4
        seconds = self._spaces * (np.dot(_EIGH, sizes) + steps * products * np.dot(_PRODUCT, sizes))
        seconds += (
            steps * pair_count(self._spaces) * _A_PART * (self._parts() + 10 * self._summed(0))
        )
        return Work(in_seconds(float(seconds) + 2e-4 * calls), Counts(calls=1))

    def _summed(self, power: int) -> float:
        """About Σ Dᵖ over the clusters."""
        levels = self.problem.model.bath.two_j + 1.0
        mean = math.log(max((levels**power).sum() / max(len(levels), 1), 1))
        return sum(n * math.exp(min(k * mean, 300)) for k, n in enumerate(self.subsets.numbers, 1))

    def _parts(self) -> float:
        return sum(n * 2.0 ** min(k, 300) for k, n in enumerate(self.subsets.numbers, 1))


class Singles(Matrices):
    """Each spin is a cluster, and there are no others."""

    def __init__(self, given: Method, problem: Problem) -> None:
        super().__init__(given, problem, Subsets(problem, 1, 0, False))

    @property
    def quantities(self) -> Axes:  # type: ignore[override]
        return {} if self.problem.model.sequence else BATH_SPINS
