"""Reading a chain: by its trace, or as trajectories along the flow of their labels."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import Stepper
from spinqsd_tn.methods.chain.sweeps import Sweeps
from spinqsd_tn.methods.flow import Flow, initial_log_norm, projector
from spinqsd_tn.mps import measure
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import orthogonal, unit


class ChainStepper(Stepper):
    """The trace over the bath."""

    def __init__(self, sweeps: Sweeps) -> None:
        self.sweeps, self.backend = sweeps, sweeps.backend

    def step(self, t: float, dt: float) -> None:
        self.sweeps.step(t, dt, None)

    def pulse(self, unitary: np.ndarray) -> None:
        self.sweeps.pulse(self.backend.complex(unitary))
        self.restart()

    def restart(self) -> None:
        self.sweeps.steps = 0

    def state(self) -> Tensor:
        rho = measure.centre_density(self.sweeps.readable(), self.sweeps.problem.model.dimension)
        return rho * self._survival()[:, None, None]

    def bath_spins(self) -> Tensor:
        sweeps = self.sweeps
        means = sweeps.sites.spin_means(
            measure.site_densities(sweeps.readable()), sweeps.state.log_norm
        )
        turned = (orthogonal(sweeps.frame.rotation) * means[..., None, :]).sum(-1)
        return turned * self._survival()[:, None, None]

    def diagnostics(self) -> dict[str, Tensor]:
        return self.sweeps.diagnostics()

    def snapshot(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self.sweeps.snapshot().items()}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        self.sweeps.restore({name: x.to(self.backend.device) for name, x in snapshot.items()})

    def _survival(self) -> Tensor:
        """The trace of ρ. Without loss, whatever the norm has drifted by is a numerical error."""
        lossy = self.sweeps.problem.model.loss is not None
        return (2 * lossy * self.sweeps.state.log_norm).exp()


class ChainTrajectories(ChainStepper):
    """ψ = ⟨n(t)|Ψ⟩, read once a step at predicted labels, which are then corrected."""

    _OWN = ("spinors", "decay", "signal", "slope", "psi", "log_scale")

    def __init__(self, sweeps: Sweeps, readout: str | None, labels: Labels) -> None:
        super().__init__(sweeps)
        backend, problem = self.backend, sweeps.problem
        self.flow = Flow(problem, readout, backend)
        self.spinors = backend.complex(labels.spinors)
        self.decay = backend.real(np.zeros(len(labels.numbers)))
        self._offset = backend.real(sweeps.sites.offset)
        self._start = backend.real(initial_log_norm(problem, labels))
        self.psi, self.log_scale = self._read(self.spinors)
        self.signal = self.flow.signal(self.psi)
        self.slope = torch.zeros_like(self.signal)
        self.last_dt = 0.0  # of the step over which `slope` was measured

    def step(self, t: float, dt: float) -> None:
        # The slope over a much shorter step would be mostly truncation noise.
        known = dt <= 4 * self.last_dt
        change = self.slope * (dt * known)
        mean = self.signal + change / 2
        self.sweeps.step(t, dt, mean[:, :-1] - self._offset if self.sweeps.frame.gauged else None)
        self.psi, self.log_scale = self._read(self._moved(mean, change, dt))
        signal = self.flow.signal(self.psi)
        actual = signal - self.signal
        mean = (self.signal + signal) / 2 - (actual - change) * (
            known * dt / (dt + self.last_dt) / 6
        )
        self.spinors = unit(self._moved(mean, actual, dt))
        self.decay = self.decay + dt * mean[:, -1]
        self.signal, self.slope, self.last_dt = signal, actual / dt, dt

    def pulse(self, unitary: np.ndarray) -> None:
        super().pulse(unitary)
        self.psi = self.backend.complex(unitary) @ self.psi
        self.signal = self.flow.signal(self.psi)

    def restart(self) -> None:
        super().restart()
        self.last_dt = 0.0

    def state(self) -> Tensor:
        return projector(self.psi) * self._weight()[:, None, None]

    def bath_spins(self) -> Tensor:
        return self.flow.bath_spins(self.spinors, self._weight())

    def diagnostics(self) -> dict[str, Tensor]:
        found = super().diagnostics()
        return {name: x.expand(len(self.psi)) for name, x in found.items()}

    def snapshot(self) -> dict[str, Tensor]:
        own = {name: getattr(self, name).clone() for name in self._OWN}
        return (
            super().snapshot() | own | {"last_dt": torch.tensor(self.last_dt, dtype=torch.double)}
        )

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        super().restore(snapshot)
        for name in self._OWN:
            setattr(self, name, snapshot[name].to(self.backend.device))
        self.last_dt = float(snapshot["last_dt"])

    def _moved(self, mean: Tensor, change: Tensor, dt: float) -> Tensor:
        """The labels after a step over which the signal has this mean and this linear change."""
        halfway = self.flow.advance(self.spinors, mean - change / 3, dt / 2)
        return self.flow.advance(halfway, mean + change / 3, dt / 2)

    def _read(self, spinors: Tensor) -> tuple[Tensor, Tensor]:
        sweeps = self.sweeps
        bras = sweeps.sites.vectors(sweeps.frame.bra(spinors))
        psi, log_scale = measure.overlap(sweeps.state, bras, len(spinors))
        return psi.view(-1, *sweeps.problem.state.shape), log_scale

    def _weight(self) -> Tensor:
        return self.flow.weight(self.decay, self.log_scale + norms(self.psi).log() - self._start)
