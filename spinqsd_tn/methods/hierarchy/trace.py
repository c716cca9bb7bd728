"""Reading a chain with no gauge by its trace over the bath."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.stepper import JumpStepper, Step
from spinqsd_tn.methods.hierarchy.basis import Basis
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Sweeps
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.mps import measure
from spinqsd_tn.mps.state import State


class ChainTrace(JumpStepper[Chain]):
    def __init__(self, sweeps: Sweeps, chain: Chain) -> None:
        super().__init__(chain, sweeps.backend, sweeps.runner)
        self.sweeps = sweeps

    def prepare(self, steps: Sequence[Step]) -> None:
        self.sweeps.prepare(steps)

    def step(self, step: Step) -> None:
        self.state = self.sweeps.step(self.state, step.t, step.dt, None)

    def apply(self, unitary: np.ndarray) -> None:
        self.state = self.sweeps.pulsed(self.state, self.backend.complex(unitary))

    def before_jump(self, whole: bool) -> Tensor:
        """The lead stays on over a step's own jumps, which changes only their second order."""
        self.state = self.sweeps.without_lead(self.state) if whole else self.state
        centre = self.state.mps._replace(arms=([], []))
        return self.runner.read(density, centre, self.sweeps.problem.model.dimension, False)

    def jump(self, matrices: Tensor, whole: bool) -> None:
        self.state = self.sweeps.jumped(self.state, self.runner.place(matrices), whole)

    def restart(self) -> None:
        self.state = self.state._replace(steps=0)

    def read(self, quantity: str) -> Tensor:
        sweeps, chain, model = self.sweeps, self.state, self.sweeps.problem.model
        lossy = model.loss is not None
        if quantity == "states":
            centre = sweeps.readable(chain)._replace(arms=([], []))
            return self.runner.read(density, centre, model.dimension, lossy)
        if quantity == "bath_spins":
            whole = sweeps.readable(chain), chain.rotation, sweeps.basis
            return self.runner.read(_spin_means, *whole, lossy)
        if quantity == BATH_TERMS and sweeps.terms:
            mps, rotation, *_ = sweeps.without_lead(chain)
            rho = self.runner.read(density, mps._replace(arms=([], [])), model.dimension, lossy)
            return sweeps.terms.read(mps, rotation, rho)
        return sweeps.diagnostic(chain, quantity)


def density(state: State, dimension: int, lossy: bool) -> Tensor:
    return _surviving(measure.centre_density(state, dimension), state, lossy)


def _spin_means(state: State, rotation: Tensor, basis: Basis, lossy: bool) -> Tensor:
    return _surviving(basis.spin_means(state, rotation), state, lossy)


def _surviving(values: Tensor, state: State, lossy: bool) -> Tensor:
    """Times the trace of ρ. Without loss, whatever the norm has drifted by is a numerical error."""
    return values * (2 * state.log_norm).exp()[:, None, None] if lossy else values
