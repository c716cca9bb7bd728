"""A `ThermalState`, by TDVP in imaginary time from the purified unpolarised state."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.tdvp import TdvpSteps, stepped
from spinqsd_tn.methods.hierarchy.basis import Basis
from spinqsd_tn.methods.hierarchy.sweeps import Chain
from spinqsd_tn.methods.hierarchy.tdvp import Tdvp
from spinqsd_tn.model.problem import Problem, memoized
from spinqsd_tn.model.scales import coupling_norms
from spinqsd_tn.mps.taylor import Series, SweepSeries
from spinqsd_tn.spin.operators import without_trace

# τ times a bound on the norm of H. Each exponential takes half of it, and errs by under 1e-9.
_EXPONENT, _SERIES = 1.5, SweepSeries(Series(12, 1), Series(10, 1))
_FEWEST = 16  # steps, since the first ones only open the bonds
_MOST = 1e6
_REOPEN_EVERY = 8


class _Hamiltonian(NamedTuple):
    """−i times the terms of the spins. The fields are a last channel."""

    basis: Basis
    L: Tensor
    vectors: Tensor
    rotation: Tensor

    def system(self) -> list[Tensor]:
        return [self.L, self.L]

    def sites(self) -> list[Tensor]:
        return self.basis.operators(self.vectors, self.rotation)


@memoized
def cooling_steps(problem: Problem) -> int:
    if not problem.beta:
        return 0
    bath, start = problem.model.bath, problem.cooled_at
    spectra = problem.spectra * problem.modulation([start]).T
    of_spins = coupling_norms(spectra, problem.strengths) + bath._larmor
    norm = np.ptp(np.linalg.eigvalsh(problem.model.hamiltonian(start))) + of_spins @ bath.j
    if not (steps := problem.beta / 2 * (norm + 1e-300) / _EXPONENT) <= _MOST:
        raise ValueError(
            f"DirectMPS would take {steps:.1e} steps to cool to beta = {problem.beta:g}. Lower "
            "beta to some tens over the smallest gap, or go to a rotating frame."
        )
    return max(math.ceil(steps), _FEWEST)


def cooled(sweeps: Tdvp, chain: Chain) -> Chain:
    problem, sites, runner = sweeps.problem, sweeps.sites, sweeps.runner
    if not problem.beta:
        return chain
    steps, one = TdvpSteps(problem, sweeps.backend, runner), np.eye(problem.model.dimension)
    coupling = sites.coupling * problem.modulation([problem.cooled_at]).T
    vectors = np.concatenate([coupling, (sites.bath.field + sites.offset @ coupling)[:, None]], 1)
    L = steps.on_centre(-1j * np.concatenate([sites.L, one[None]]))[None]
    spins = _Hamiltonian(
        sweeps.basis, *runner.share((L, sweeps.backend.real(vectors))), chain.rotation
    )
    H = problem.model.hamiltonian(problem.cooled_at)
    system, mps = steps.on_centre(-1j * without_trace(H)), chain.mps
    for k in range(count := cooling_steps(problem)):
        mps = mps if k % _REOPEN_EVERY else steps.opened(mps, spins)
        tau = problem.beta / 2 / count
        mps, bonds = runner.call(stepped, mps, spins, (system, system), tau, _SERIES, k % 2)
    zero = runner.place(torch.zeros_like(runner.fetch(mps.log_norm)))
    return chain._replace(mps=mps._replace(log_norm=zero), full_bonds=sweeps.full_ones(bonds))
