"""pyTTN (C++), which must be built from its source: github.com/llindoy/pyttn."""

from collections.abc import Sequence
from dataclasses import dataclass

import common
import numpy as np

pyttn = common.require("pyttn")


@dataclass(frozen=True, kw_only=True)
class Settings(common.Tdvp):
    leaf_bond: int
    balanced: bool

    def __str__(self) -> str:
        return (
            f"one-site TDVP on a {'binary tree' if self.balanced else 'chain'}, "
            f"bond {self.bond} ({self.leaf_bond} at the leaves), step {self.step:g}, "
            f"Krylov to {self.tolerance:g}, {self.sites} sites"
        )


TUNED = {
    case: Settings(**common.SWEEPS[case], tolerance=tolerance, leaf_bond=leaf_bond, balanced=False)
    for case, tolerance, leaf_bond in (
        ("golden60", 1e-5, 6),
        ("cold2000", 1e-8, 4),
        ("cold2000_merged", 1e-4, 5),
        ("flavin_tryptophan", 1e-3, 16),
    )
}


@dataclass(frozen=True)
class Branch:
    """A subtree: its shape in pyTTN's notation, its tensors depth first, its spins as a block."""

    shape: str
    tensors: list[common.Array]
    block: common.Block


def branch(sites: Sequence[common.Block], settings: Settings) -> Branch:
    """The subtree that holds `sites`, with its bonds opened."""
    if len(sites) == 1:
        basis, block = common.opened(sites[0], settings.leaf_bond)
        return Branch(f"({basis.shape[1]}({len(basis)}))", [basis], block)
    cut = len(sites) // 2 if settings.balanced else 1
    near, far = branch(sites[:cut], settings), branch(sites[cut:], settings)
    basis, block = common.opened(common.join(near.block, far.block), settings.bond)
    shape = f"({basis.shape[1]}{near.shape}{far.shape})"
    return Branch(shape, [basis, *near.tensors, *far.tensors], block)


def evolve(star: common.Star, settings: Settings, steps: common.Array) -> common.Array:
    """The observables at the start and after each step."""
    left, right = settings.arms(star)
    sites, size = [*left, *right], len(star.state)
    first, second = branch(left, settings), branch(right, settings)
    psi = pyttn.ttn(pyttn.ntree(f"(1({size}({size})){first.shape}{second.shape})"))
    root = common.centre_tensor(star, len(first.block.state), len(second.block.state))
    root = root.transpose(1, 0, 2).reshape(-1, 1)
    for i, tensor in enumerate([root, np.eye(size), *first.tensors, *second.tensors]):
        psi[i].set_matrix(np.ascontiguousarray(tensor, complex))
    psi.orthogonalise(force=True)

    modes = pyttn.system_modes(len(sites) + 1)
    for mode, state in enumerate([star.state, *(site.state for site in sites)]):
        modes[mode] = pyttn.generic_mode(len(state))
    dictionary, terms = pyttn.operator_dictionary(len(sites) + 1), pyttn.SOP(len(sites) + 1)

    def local(matrix: common.Array, mode: int) -> object:
        return pyttn.site_operator(
            np.ascontiguousarray(matrix, complex), optype="matrix", mode=mode
        )

    def named(label: str, matrix: common.Array, mode: int) -> object:
        dictionary.insert(mode, label, local(matrix, mode))
        return pyttn.sOP(label, mode)

    terms += named("h", star.hamiltonian, 0)
    operators = [named(f"l{a}", matrix, 0) for a, matrix in enumerate(star.operators)]
    for mode, site in enumerate(sites, 1):
        if site.field.any():
            terms += named("h", site.field, mode)
        for a, matrix in site.couplings.items():
            terms += operators[a] * named(f"b{a}", matrix, mode)
    hamiltonian = pyttn.sop_operator(terms, psi, modes, dictionary)

    sweep = pyttn.tdvp(psi, hamiltonian, krylov_dim=16)
    sweep.coefficient, sweep.expmv_tol = -1j, settings.tolerance
    element = pyttn.matrix_element(psi)
    observables = [local(matrix, 0) for matrix in star.observables]

    values = [[element(observable, psi) for observable in observables]]
    for step in steps:
        sweep.dt = step
        sweep.step(psi, hamiltonian)
        values.append([element(observable, psi) for observable in observables])
    return np.real(values)


if __name__ == "__main__":
    common.main("pyTTN", getattr(pyttn, "__version__", "from source"), TUNED, evolve)
