"""The bosons that stand in for the spins.

With each spin's covariance factored as V V†, δJ = V a + h.c. for bosons a in their vacuum. That
holds at any temperature, and also where the bath is not stationary. The coupling to L_a is then
mean_a(t) + Σ_k f_ak(t) a_k + h.c.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from spinqsd_tn.methods.hierarchy.merging.choice import merging_of
from spinqsd_tn.model.problem import Problem

_NEGLIGIBLE = 1e-8  # the largest phase variance that the modes left out can cause
_RUNG = 5  # of the merged baths, which keeps the correlation function as closely


def with_fewer_spins(problem: Problem) -> Problem:
    """With a large bath merged, since only its mean and its correlation function matter."""
    merging = merging_of(problem, False)
    count = merging.usual_count(_RUNG) if merging else None
    return (merging.problem_with(count) if merging and count else None) or problem


class Modes:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.bath = problem, problem.model.bath
        values, vectors = np.linalg.eigh(self.bath.covariance())
        self._factors = vectors * np.sqrt(values.clip(0))[:, None]
        self._spins = self.bath.polarization * self.bath.j[:, None]
        self._fields = problem.model.driving_fields[problem.used_channels]
        self._rotations = _driven_rotations(problem, self._fields) if self._fields.any() else None

    def at(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean (M,) and f (M, 3N), for the channels of the problem."""
        problem = self.problem
        if self._rotations is None:
            turned = self.bath.free_coupling(t - problem.times[0])[:, problem.used_channels]
        else:
            turned = problem.channels[1] @ self._rotations(t).reshape(-1, 3, 3)
        if problem.modulated.any():
            turned = turned * (problem.modulation([t])[0] * ~self._fields)[:, None]
        f = (turned @ self._factors).swapaxes(0, 1).reshape(turned.shape[1], -1)
        return np.einsum("nab,nb->a", turned, self._spins), f

    def compress(self) -> tuple[np.ndarray, np.ndarray]:
        """The few combinations (3N, K) that a run can tell apart, in order of frequency.

        Also returns how far the coupling may displace each.
        """
        problem = self.problem
        count = math.ceil(2 * problem.scales.total * problem.duration) + 16
        sizes = np.linalg.norm(problem.channels[0], 2, axis=(1, 2))[:, None]
        times = np.linspace(problem.times[0], problem.times[-1], count)
        f = np.array([self.at(t)[1] for t in times]) * sizes * (problem.duration / count)
        left, values, right = np.linalg.svd(f.reshape(count * len(sizes), -1), full_matrices=False)
        kept = int((np.cumsum(values[::-1] ** 2) * len(left) > _NEGLIGIBLE).sum())
        left = left[:, :kept]
        turning = 1j * left[: -len(sizes)].conj().T @ left[len(sizes) :]
        mixing = right[:kept].conj().T @ np.linalg.eigh(turning + turning.conj().T)[1]
        return mixing, abs((f @ mixing).cumsum(0)).max(0).sum(0)


def _driven_rotations(problem: Problem, fields: np.ndarray) -> Callable[[float], np.ndarray]:
    """The flattened O_λ(t) with J_λ(t) = O_λ(t) J_λ, where these channels drive the bath."""
    from scipy.integrate import solve_ivp

    bath, scales, sizes = problem.model.bath, problem.scales, problem.spectra[:, 0] * fields

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        field = bath.field + (problem.modulation([t])[0] * sizes) @ problem.channels[1]
        return np.cross(field[:, :, None], flat.reshape(-1, 3, 3), axis=1).ravel()

    flat, pieces = np.tile(np.eye(3).ravel(), len(bath)), []
    for ends, speedup in zip(itertools.pairwise(scales.edges), scales.speedup, strict=True):
        limits = {"rtol": 1e-9, "atol": 1e-9, "max_step": 1 / (scales.total * speedup or 1)}
        solved = solve_ivp(slope, ends, flat, "DOP853", dense_output=True, **limits)
        flat = solved.y[:, -1]
        pieces.append(solved.sol)
    return lambda t: pieces[int(np.searchsorted(scales.edges[1:-1], t))](t)
