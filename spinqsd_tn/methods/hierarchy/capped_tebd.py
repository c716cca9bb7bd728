"""A step by TEBD under a cap. The laboratory's gates need all levels, so these are the frame's."""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import compared_by, constant, routine
from spinqsd_tn.methods.hierarchy.basis import Basis
from spinqsd_tn.methods.hierarchy.frame import Frame, Turning
from spinqsd_tn.methods.hierarchy.series import LocalSeries
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Setup
from spinqsd_tn.methods.hierarchy.tebd import TebdSweeps
from spinqsd_tn.mps import tebd
from spinqsd_tn.mps.measure import invariants
from spinqsd_tn.mps.state import State
from spinqsd_tn.mps.taylor import Exponent, Series


class _StepData(NamedTuple):
    basis: Basis
    L: Tensor  # (1, M, d, d), or if they are diagonal, (1, M, d)
    system: list[Tensor]  # U_S over the first and the second half
    sweeps: int
    series: Series
    turning: Turning
    max_bond: int
    cutoff: float | None


@compared_by(lambda result: (invariants(result[0]), result[1:]))
def _stepped(
    state: State, frame: Frame, discarded: Tensor, mean: Tensor | None, step: _StepData
) -> tuple[State, Tensor, Tensor, Tensor]:
    """Eq. (46), with the gates of Eq. (58). It returns what `tebd` does."""
    middle, end = frame.advanced(step.turning, mean)
    L = step.L
    if mean is not None:
        L = L - (mean[:, :, None] if L.ndim == 3 else mean[:, :, None, None] * _identity(L))
    exponent = step.series.of(-1j * step.turning.dt / step.sweeps)
    operators = step.basis.operators(step.turning.coupling, middle.rotation)
    gates = [tebd.Gate(_gate(site, L, exponent)) for site in operators]
    state = state.applied(step.system[0])
    for _ in range(step.sweeps):
        state, (dropped, smallest) = tebd.sweep(state, gates, step.max_bond, step.cutoff)
        discarded = discarded + dropped
    return state.applied(step.system[1]).normalized(), end.rotation, discarded, smallest


@routine
def _gate(operators: Tensor, L: Tensor, exponent: Exponent) -> Tensor:
    """`Gate.matrix`, from the site's operators (B, M, q, q)."""
    # r trajectory; a channel; k the site and s the system; capitals after the gate
    V = contract("raKk,ras->rsKk" if L.ndim == 3 else "raKk,raSs->rKSks", operators, L)
    matrix = V if L.ndim == 3 else V.flatten(3).flatten(1, 2)
    identity, (first, *others) = _identity(matrix), exponent.factors
    piece = identity + first * matrix
    for factor in others:  # Horner's rule
        piece = identity + factor * (matrix @ piece)
    return reduce(operator.matmul, [piece] * exponent.pieces).reshape(V.shape)


def _identity(like: Tensor) -> Tensor:
    return _eye(like.shape[-1], like.device, like.dtype)


@constant
def _eye(size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(np.eye(size)).to(device, dtype, True)


class CappedTebd(TebdSweeps):
    def __init__(self, setup: Setup, cutoff: float | None) -> None:
        super().__init__(setup, cutoff)
        L = self.sites.L.diagonal(0, 1, 2) if self.keeps_levels else self.sites.L
        self._L = self.runner.share(self.backend.complex(L[None].copy()))
        self._series = LocalSeries.of(self)

    def step(self, chain: Chain, t: float, dt: float, mean: Tensor | None) -> Chain:
        series = self._series.for_gates(dt / self.sweeps)
        constants = self.basis, self._L, self.system(t, dt), self.sweeps, series
        data = _StepData(*constants, self.turning(t, dt), self.max_bond, self.cutoff)
        before = chain.mps, self.frame(chain.rotation), chain.discarded_weight
        return Chain(*self.runner.call(_stepped, *before, mean, data), [], chain.steps + 1)
