"""How long a Taylor series the exponentials of V need, where a step is taken in the frame."""

import math
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.methods.hierarchy.sweeps import Sweeps
from spinqsd_tn.model.scales import coupling_norms
from spinqsd_tn.mps.taylor import Series, SweepSeries
from spinqsd_tn.spin.operators import MAX_J, lengths_of


class LocalSeries(NamedTuple):
    """The sizes of V on one tensor."""

    typical: float
    extreme: float
    sites: int

    @classmethod
    def of(cls, sweeps: Sweeps) -> Self:
        problem, sites = sweeps.problem, sweeps.sites
        knight = coupling_norms(problem.spectra - sites.offset[:, None], lengths_of(sites.coupling))
        shift = problem.scales.mean_field + _induced_energy(sweeps, knight)
        spread = problem.scales.fluctuation * (2 if sweeps.gauged else 1)
        extreme = (2 + 2 * math.sqrt(sweeps.max_bond)) * spread + 2 * shift
        if not sweeps.gauged:  # a few spins cannot reach the tails of a Gaussian
            extreme = min(extreme, 0.75 * float(knight @ sites.bath.j))
        return cls(2 * spread + shift, extreme, len(sites.layout.sites))

    def for_tdvp(self, order: int | None, system: float, dt: float) -> SweepSeries:
        """For half of this step, beside an H_S whose spectrum has the width `system`."""
        typical, extreme = math.hypot(system / 2, self.typical), system / 2 + self.extreme
        return SweepSeries.choose(typical * dt / 2, extreme * dt / 2, self.sites, order)

    def for_gates(self, dt: float) -> Series:
        """The sites' phases add up to that of V, so their errors add up to less than its own."""
        return Series.choose(self.typical * dt / 2, self.extreme * dt / 2, 1)


def _induced_energy(sweeps: Sweeps, knight: np.ndarray) -> float:
    """How large V can grow as the system tilts the spins, which in a big bath dwarfs its spread.

    The tilts add up where the spins are aligned: by their polarisation, or by the gauge, which
    weighs the direction of each label most and measures V from the trajectory's own branch.
    """
    problem, sites, s = sweeps.problem, sweeps.sites, sweeps.level_weight
    larmor = np.maximum(np.linalg.norm(sites.field, axis=1), 1 / max(problem.duration, 1e-300))
    if problem.pulses or problem.model.drives or problem.model.c_ops:  # which may pump a spin
        larmor = np.sqrt(larmor) / math.sqrt(max(problem.duration, 1e-300))
    polarised = np.where(
        sites.bath.j / sites.bath._copies > MAX_J, 1, np.tanh(sites.bath.exponent / 2)
    )
    aligned = np.maximum(polarised, (1 - s**2) / (1 + s**2))
    energies = sites.bath.j * knight * aligned * np.minimum(knight / larmor, 1)
    return float(energies.sum()) * (2 if sweeps.gauged else 1)
