"""What the engines of both MPS methods share: defaults, costs, knobs, and when to doubt a run."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.dynamics.runners import chain_runner
from spinqsd_tn.dynamics.steps import CACHED_STEPS, default_step
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.base import BATH_SPINS, Axes, Diagnostics, Engine, Knob, Scaled
from spinqsd_tn.methods.chain.layout import Layout, Room, arrange
from spinqsd_tn.methods.chain.method import ChainMethod
from spinqsd_tn.methods.chain.sites import Sites
from spinqsd_tn.methods.chain.sweeps import Chain, Setup, Sweeps
from spinqsd_tn.methods.chain.tdvp import Tdvp
from spinqsd_tn.methods.chain.tebd import Tebd
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps import opening
from spinqsd_tn.mps.state import State, full_bonds

_DOUBTFUL_WEIGHT = 3e-3  # from here, means were off by 0.01 or more in every reference case
_DOUBTFUL_DISCARD = 0.05
BOND_ORDER = 0.75  # the slowest fall of the error with the bond among the reference cases
_TIGHT = 2e-3  # a tol for which a purification needs a bond of 20 or more
_HOT, _TURNED, _IN_A_HOT_BATH = 0.3, 4, 30  # a polarisation, radians, and a factor of the cost
_LARGEST_SITE = 1024
_CALLS_A_SITE = {"tdvp": 150, "tebd": 40}


class ChainEngine(Engine):
    quantities: ClassVar[Axes] = {
        **BATH_SPINS,
        "bond": (),
        "discarded_weight": (),
        "smallest_weight": (),
        "entropy": (),
    }
    shares_state = False  # whether one matrix product state serves all runs
    purified = False
    forgets = False  # whether what was discarded long ago stops mattering
    weight_scale = 1.0  # the weight of a bond's state, over that of a like one with no gauge

    def __init__(
        self, given: ChainMethod, problem: Problem, tol: float | None, integrator: str, bond: int
    ) -> None:
        """`integrator` and `bond` are the defaults."""
        super().__init__(given, problem)
        self.cutoff, self.spins_per_site = given.cutoff or 0.0, given.spins_per_site
        self.integrator = given.integrator or ("tebd" if self.cutoff else integrator)
        self.compiles = not self.cutoff  # which needs an SVD, and changes the shapes at each step
        traced = self.integrator == "tdvp" and self.readout == "trace"
        self.step_order = 4 if traced and not problem.model.drives else 2
        self.dt = given.dt or default_step(problem, problem.scales.total, self.phase(tol))
        if tol is not None:  # up to here, a lone state costs little but the calls
            lone = 14 if self.purified and tol < _TIGHT else 7
            bond = min(lone if self.shares_state else 4, self.complete_bond)
        self.max_bond = given.max_bond or bond

    @cached_property
    def hidden_cost(self) -> float:
        """Once a hot bath has turned the system, errors fall ever more slowly with the bond."""
        problem, bath = self.problem, self.problem.model.bath
        hot = np.linalg.norm(bath.polarization, axis=1).sum() < _HOT * len(bath)
        return (
            _IN_A_HOT_BATH if hot and problem.scales.fluctuation * problem.duration > _TURNED else 1
        )

    def phase(self, tol: float | None) -> float:
        """By which the model's fastest rates turn in a step.

        On random models, that for `tol` gave an error of about a fifth of it, or less.
        """
        usual = 0.25 if self.integrator == "tebd" else 1.0 if self.readout == "trace" else 0.4
        if tol is None:
            return usual
        if self.step_order == 4:
            return min(1.3 * (tol / 5e-4) ** 0.2, 1.7)
        return usual * min(max(math.sqrt(tol / 2e-3), 1), 1 if self.readout == "trace" else 2)

    @cached_property
    def layout(self) -> Layout:
        if (count := self.spins_per_site) is not None:
            layout = arrange(self.problem, self.purified, Room(spins=count))
            if count > 1 and max(layout.sizes, default=0) > _LARGEST_SITE:
                raise ValueError(
                    f"spins_per_site={count} gives sites of over {_LARGEST_SITE} states. Lower it."
                )
            return layout
        # Larger sites mean fewer calls and fewer truncations, but more arithmetic. A lone state
        # is bound by the calls, and a batch by the arithmetic.
        alone, tdvp = self.shares_state, self.integrator == "tdvp"
        site = (16 if tdvp else 8) if alone else 4
        return arrange(self.problem, self.purified, Room(site, 16 if alone else 8))

    @cached_property
    def complete_bond(self) -> int:
        """A `max_bond` at which nothing is truncated, or a huge number."""
        layout, leg = self.layout, math.log(self.problem.state.size)
        before = np.cumsum(np.log([1, *layout.sizes]))
        cuts = np.arange(len(before))
        left = (cuts >= layout.left) | (self.integrator == "tebd")  # where the system may be
        right = (cuts <= layout.left) | (self.integrator == "tebd")
        after = before[-1] - before
        ranks = np.minimum(before + leg, after) * left, np.minimum(before, after + leg) * right
        return round(math.exp(min(np.max(ranks), 40)))

    def knobs(self) -> list[Knob]:
        def weight(diagnostics: Diagnostics) -> np.ndarray:
            return diagnostics["smallest_weight"] / self.weight_scale

        def smaller_cutoff(factor: float) -> Scaled | None:
            """A hundredth of it is taken to err a third as much."""
            return Scaled(self.method.changed(cutoff=self.cutoff / 100), 3) if factor > 1 else None

        bond = Knob.counting(self.method, "max_bond", BOND_ORDER, 2, self.complete_bond)
        cutoff = [Knob("cutoff", 1, smaller_cutoff, per_step=True)] if self.cutoff else []
        return [bond._replace(weight=weight), *cutoff]

    def sensitivity(self, eps: float) -> float:
        return opening.uncertainty(eps) if self.integrator == "tdvp" else 0.0

    def footprint(self) -> Footprint:
        problem, layout, channels = self.problem, self.layout, len(self.problem.channels[0])
        bond = float(min(self.max_bond, self.complete_bond))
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
        if self.shares_state:
            return Footprint(shared + each, labels + 3 * largest / bond, labels)
        return Footprint(shared, each + labels, active)

    def work(self, steps: int) -> Work:
        problem, arms, leg = self.problem, self.layout.arms, self.problem.state.size
        entries = multiplications = 0.0  # of one product of each site with each of its legs
        for sizes, bonds in zip(arms, full_bonds(leg, arms, self.max_bond), strict=True):
            p, inner, outer = (np.array(x, float) for x in (sizes, bonds, [*bonds, 1][1:]))
            entries += (inner * p) @ outer
            multiplications += (inner * p * outer) @ (inner + p + outer)
        tdvp = self.integrator == "tdvp"
        products = steps * (15 * min(len(problem.channels[0]), 3) if tdvp else 4 * leg)
        calls = steps * (len(self.layout.sizes) + 1) * _CALLS_A_SITE[self.integrator]
        sweeps = Counts(0, calls, products * multiplications, products * entries)
        if self.shares_state:
            return Work(sweeps._replace(calls=calls), super().work(steps).each)
        return Work(Counts(calls), sweeps)

    def sweeps(
        self,
        sites: Sites,
        level_weight: float | None,
        vectors: list[Tensor],
        rotation: Tensor,
        numbers: np.ndarray,
    ) -> tuple[Sweeps, Chain]:
        """The chains of these runs, which start as a product of vectors, one for each site."""
        count = len(numbers)
        problem, tdvp, sizes = self.problem, self.integrator == "tdvp", self.layout.sizes
        centre = sites.backend.complex(problem.state.reshape(1, -1)).repeat(count, 1)
        bond, leg, runner = min(self.max_bond, self.complete_bond), problem.state.size, Runner()
        if sizes and not self.cutoff:
            largest = bond**2 * (max(leg, *sizes) if tdvp else leg * max(sizes))
            runner = chain_runner(sites.backend, count, bond * math.sqrt(np.median(sizes)), largest)
        setup = Setup(problem, sites, level_weight, self.max_bond, runner, numbers)
        sweeps = Tdvp(setup, self.readout == "trace") if tdvp else Tebd(setup, self.cutoff)
        return sweeps, sweeps.start(
            State.product(centre, vectors, self.layout.left * tdvp), rotation
        )

    def doubts(self, diagnostics: Diagnostics, dtype: str) -> list[str]:
        if not diagnostics:
            return []
        advice = "Raise max_bond, check the convergence with compare, or pass tol."
        smallest, discarded = diagnostics["smallest_weight"], diagnostics["discarded_weight"]
        # A purification spreads its weight over many like states, so the last one says less.
        doubtful = smallest > _DOUBTFUL_WEIGHT * self.weight_scale / (10 if self.purified else 1)
        if doubtful.any():
            t = self.problem.times[doubtful.argmax()]
            return [
                f"max_bond={self.max_bond} is too small from t = {t:g}: the weakest state of a "
                f"full bond holds up to {np.nanmax(smallest):.1e} of the norm. {advice}"
            ]
        if discarded[-1] > _DOUBTFUL_DISCARD and (self.cutoff or not self.forgets):
            lower = "Lower cutoff. " if self.cutoff else ""
            return [f"Truncation discarded a weight of {discarded[-1]:.2g} in all. {lower}{advice}"]
        return []
