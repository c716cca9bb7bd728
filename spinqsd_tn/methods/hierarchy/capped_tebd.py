"""A step by TEBD under a cap, for L_a that do not commute.

The laboratory's gates need all levels, so these are the frame's.
"""

from typing import NamedTuple

from torch import Tensor

from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.methods.hierarchy.basis import Basis
from spinqsd_tn.methods.hierarchy.frame import Frame, Turning
from spinqsd_tn.methods.hierarchy.series import LocalSeries
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Setup
from spinqsd_tn.methods.hierarchy.tebd import (
    Stepped,
    TebdSweeps,
    compared_without_gauge,
    split_step,
)
from spinqsd_tn.mps import tebd
from spinqsd_tn.mps.linalg import identity
from spinqsd_tn.mps.state import State
from spinqsd_tn.mps.taylor import Exponent, Series, matrix_exponential


class _StepData(NamedTuple):
    basis: Basis
    L: Tensor  # (1, M, d, d)
    system: Tensor  # U_S over the first and the second half
    series: Series
    turning: Turning
    max_bond: int
    cutoff: float | None


@compared_without_gauge
def _stepped(
    state: State, frame: Frame, discarded: Tensor, mean: Tensor | None, step: _StepData
) -> Stepped:
    """Eq. (46), with the gates exp(−i V dt/2)."""
    middle, end = frame.advanced(step.turning, mean)
    L = step.L
    if mean is not None:
        L = L - mean[:, :, None, None] * identity(L.shape[-1], L)
    exponent = step.series.of(-1j * step.turning.dt / 2)
    operators = step.basis.operators(step.turning.coupling, middle.rotation)
    gates = [tebd.Gate(_gate(site, L, exponent)) for site in operators]
    return split_step(state, step.system, [gates] * 2, end, discarded, step.max_bond, step.cutoff)


@routine
def _gate(operators: Tensor, L: Tensor, exponent: Exponent) -> Tensor:
    """`Gate.matrix`, from the site's operators (B, M, q, q)."""
    # r trajectory; a channel; k the site and s the system; capitals after the gate
    V = contract("raKk,raSs->rKSks", operators, L)
    return matrix_exponential(V.flatten(3).flatten(1, 2), exponent).reshape(V.shape)


class CappedTebd(TebdSweeps):
    def __init__(self, setup: Setup, cutoff: float | None) -> None:
        super().__init__(setup, cutoff)
        self._L = self.runner.share(self.backend.complex(self.sites.L[None]))
        self._series = LocalSeries.of(self)

    def step(self, chain: Chain, t: float, dt: float, mean: Tensor | None) -> Chain:
        series = self._series.for_gates(dt / 2)
        constants = self.basis, self._L, self.system(t, dt), series
        data = _StepData(*constants, self.turning(t, dt), self.max_bond, self.cutoff)
        before = chain.mps, self.frame(chain.rotation), chain.discarded_weight
        return Chain(*self.runner.call(_stepped, *before, mean, data), [], chain.steps + 1)
