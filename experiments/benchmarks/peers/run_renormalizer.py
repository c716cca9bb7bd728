"""Renormalizer, with its Krylov solver."""

import logging
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from types import SimpleNamespace

import chain
import common
import numpy as np

logging.disable(logging.INFO)
reno = common.require("renormalizer")


@dataclass(frozen=True, kw_only=True)
class Settings(common.Tdvp):
    def __str__(self) -> str:
        return (
            f"one-site TDVP, bond {self.bond}, step {self.step:g}, Lanczos to {self.tolerance:g}, "
            f"{self.sites} sites"
        )


TUNED = {
    case: Settings(**common.SWEEPS[case], tolerance=tolerance)
    for case, tolerance in (("golden60", 1e-4), ("flavin_tryptophan", 1e-1))
}


def evolve(star: common.Star, settings: Settings, steps: common.Array) -> common.Array:
    """The observables at the start and after each step."""
    # Its Lanczos solver has no setting for this, and stops when two results are `allclose`.
    loose = {"allclose": partial(np.allclose, atol=settings.tolerance)}
    common.require("renormalizer.lib.krylov.krylov").xp = SimpleNamespace(**vars(np) | loose)
    left, right = settings.arms(star)
    tensors = chain.first_state(star, left, right, settings.bond)
    sizes = [tensor.shape[1] for tensor in tensors]
    basis = [reno.model.basis.BasisSet(i, size, [0] * size) for i, size in enumerate(sizes)]
    model = reno.Model(basis, [])
    hamiltonian = reno.Mpo.from_mp(
        model, [w.transpose(0, 2, 3, 1) for w in chain.operator(star, left, right)]
    )
    psi = reno.Mps.from_mp(model, tensors)
    psi.qnidx, psi.to_right = 0, True
    psi.evolve_config = reno.utils.EvolveConfig(reno.utils.EvolveMethod.tdvp_ps)

    values = [chain.expectations(star, tensors[: len(left) + 1])]
    for step in steps:
        psi = psi.evolve(hamiltonian, step, normalize=False)
        values.append(chain.expectations(star, [psi[i].array for i in range(len(left) + 1)]))
    return np.array(values)


if __name__ == "__main__":
    common.main("Renormalizer", version("renormalizer"), TUNED, evolve)
