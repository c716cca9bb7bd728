"""The settings that both MPS methods have, their defaults, and when to doubt a result."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self

import numpy as np
from torch import Tensor

from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.base import CACHED_STEPS, Footprint, Method
from spinqsd_tn.methods.chain.frame import Frame
from spinqsd_tn.methods.chain.layout import Layout, arrange
from spinqsd_tn.methods.chain.sites import Sites
from spinqsd_tn.methods.chain.sweeps import Start, Sweeps
from spinqsd_tn.methods.chain.tdvp import Tdvp
from spinqsd_tn.methods.chain.tebd import Tebd
from spinqsd_tn.methods.runners import chain_runner
from spinqsd_tn.methods.stepping import default_step
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.state import State

_DOUBTFUL_WEIGHT = 3e-3  # from here, means were off by 0.01 or more in every reference case
_DOUBTFUL_DISCARD = 0.05


@dataclass(frozen=True, repr=False)
class ChainMethod(Method):
    max_bond: int | None = None

    integrator: str | None = field(default=None, kw_only=True)
    cutoff: float | None = field(default=None, kw_only=True)

    TRUNCATION = "max_bond"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_bond is not None:
            self._set("max_bond", checks.whole_number(self.max_bond, "max_bond"))
        if self.integrator is not None:
            checks.one_of(self.integrator, "integrator", ("tdvp", "tebd"))
        if self.cutoff is not None:
            if isinstance(self.cutoff, bool) or not isinstance(self.cutoff, Real):
                raise TypeError(f"cutoff must be a number, not {self.cutoff!r}.")
            if not 0 <= self.cutoff < 1:
                raise ValueError(f"cutoff is a share of the norm, below 1, not {self.cutoff}.")
            self._set("cutoff", float(self.cutoff))
        if self.cutoff and self.integrator == "tdvp":
            raise ValueError(
                "cutoff needs integrator='tebd': one-site TDVP keeps every bond at max_bond."
            )

    def _with_defaults(self, problem: Problem, max_bond: int) -> Self:
        """A copy with the shared settings filled in. The readout must be chosen already."""
        dt = default_step(problem, problem.scales.total, self._phase())
        return self.fill(max_bond=max_bond, integrator=self._integrator(), cutoff=0.0, dt=dt)

    def paced(self, problem: Problem, tol: float) -> Self:
        phase = self.resolve(problem)._phase_for(problem, tol)
        return self.fill(dt=default_step(problem, problem.scales.total, phase))

    def _phase_for(self, problem: Problem, tol: float) -> float:
        """On random models, this phase gave an error of about a fifth of tol, or less."""
        if self.step_order(problem) == 4:
            return min(1.3 * (tol / 5e-4) ** 0.2, 1.7)
        return self._phase() * min(
            max(math.sqrt(tol / 2e-3), 1), 1 if self.readout == "trace" else 2
        )

    def _integrator(self) -> str:
        return self.integrator or ("tebd" if self.cutoff else "tdvp")

    def _phase(self) -> float:
        """By which the model's fastest rates turn in a default step."""
        return 0.25 if self._integrator() == "tebd" else 1.0 if self.readout == "trace" else 0.4

    @abstractmethod
    def shares_state(self, problem: Problem) -> bool:
        """Whether one matrix product state serves all runs."""

    def _purifies(self, problem: Problem) -> bool:
        return False

    def layout(self, problem: Problem) -> Layout:
        # Larger sites mean fewer calls and fewer truncations, but more arithmetic. A lone state
        # is bound by the calls, and a batch by the arithmetic.
        alone, tdvp = self.shares_state(problem), self.integrator == "tdvp"
        site = (16 if tdvp else 8) if alone else 4
        return arrange(problem, self._purifies(problem), site, 16 if alone else 8)

    def complete_bond(self, problem: Problem) -> int:
        """A `max_bond` at which nothing is truncated, or a huge number."""
        layout, leg = self.layout(problem), math.log(problem.state.size)
        before = np.cumsum(np.log([1, *layout.sizes]))
        cuts = np.arange(len(before))
        left = (cuts >= layout.left) | (self.integrator == "tebd")  # where the system may be
        right = (cuts <= layout.left) | (self.integrator == "tebd")
        after = before[-1] - before
        ranks = np.minimum(before + leg, after) * left, np.minimum(before, after + leg) * right
        return round(math.exp(min(np.max(ranks), 40)))

    def next_rung(self, problem: Problem, value: int, factor: float) -> int | None:
        complete = self.complete_bond(problem)
        # Up to bond 8, a lone state costs little but the calls.
        wanted = math.ceil(value * factor) if value else 8 if self.shares_state(problem) else 4
        return min(wanted, complete) if value < complete else None

    def stricter(self, problem: Problem) -> Self | None:
        return replace(self, cutoff=self.cutoff / 100) if self.cutoff else None

    def has_kernels(self) -> bool:
        return not self.cutoff  # which needs an SVD, and changes the shapes from step to step

    def footprint(self, problem: Problem) -> Footprint:
        assert self.max_bond is not None
        layout, channels = self.layout(problem), len(problem.channels[0])
        bond = float(min(self.max_bond, self.complete_bond(problem)))
        sizes, leg = np.array(layout.sizes or [1], float), problem.state.size
        operators = (sizes**2).sum()
        largest = bond**2 * max(sizes.max(), leg)
        if self.integrator == "tebd":
            shared = (CACHED_STEPS + 3) * operators * problem.model.dimension**2
            active = 6 * bond**2 * sizes.max() * leg
            each = 2 * bond**2 * sizes.sum() + 4 * operators + active
        else:
            shared = 12 * sizes.max() ** 2 + 4 * channels * leg**2
            active = (5 + 3 * channels) * largest
            each = bond**2 * (2 * sizes + 2 * channels + 2).sum() + 2 * channels * operators
            each += 6 * active + 2 * channels * leg**2
        labels = (30 + 8 * channels) * len(problem.model.bath) + sizes.sum()
        if self.shares_state(problem):
            return Footprint(shared + each, labels + 3 * largest / bond, labels)
        return Footprint(shared, each + labels, active)

    def _sweeps(
        self,
        problem: Problem,
        sites: Sites,
        frame: Frame,
        level_weight: float | None,
        vectors: list[Tensor],
        count: int,
    ) -> Sweeps:
        assert self.max_bond is not None and self.cutoff is not None
        centre = sites.backend.complex(problem.state.reshape(1, -1)).repeat(count, 1)
        state = State.product(centre, vectors, sites.layout.left * (self.integrator == "tdvp"))
        bond, sizes = min(self.max_bond, self.complete_bond(problem)), sites.layout.sizes
        runner = Runner()
        if sizes:
            leg = problem.state.size
            largest = bond**2 * (
                leg * max(sizes) if self.integrator == "tebd" else max(leg, *sizes)
            )
            runner = chain_runner(sites.backend, count, bond * math.sqrt(np.median(sizes)), largest)
        start = Start(problem, sites, frame, level_weight, state, self.max_bond, runner)
        if self.integrator == "tebd":
            return Tebd(start, self.cutoff)
        return Tdvp(start, self.readout == "trace")

    def _doubtful_weight(self, problem: Problem) -> float:
        return _DOUBTFUL_WEIGHT * self.weight_scale()

    def doubts(
        self, problem: Problem, diagnostics: Mapping[str, np.ndarray], dtype: str
    ) -> list[str]:
        if not diagnostics:
            return []
        advice = "Raise max_bond, check the convergence with compare, or pass tol."
        smallest, discarded = diagnostics["smallest_weight"], diagnostics["discarded_weight"]
        doubtful = smallest > self._doubtful_weight(problem)
        if doubtful.any():
            t = problem.times[doubtful.argmax()]
            return [
                f"max_bond={self.max_bond} is too small from t = {t:g}: the weakest state of a "
                f"full bond holds up to {np.nanmax(smallest):.1e} of the norm. {advice}"
            ]
        if discarded[-1] > _DOUBTFUL_DISCARD:
            lower = "Lower cutoff. " if self.cutoff else ""
            return [f"Truncation discarded a weight of {discarded[-1]:.2g} in all. {lower}{advice}"]
        return []
