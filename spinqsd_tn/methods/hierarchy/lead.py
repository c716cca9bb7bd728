"""What makes TEBD of fourth order for one channel: the gain and the lead of L, Eqs. (76), (77)."""

import numpy as np

from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.model import checks
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem


def has_one_channel(problem: Problem) -> bool:
    """Whether one constant operator couples the system to a linear bath."""
    coupled = np.ptp(problem.spectra, axis=1) > 0
    return problem.model.bath.is_linear and coupled.sum() <= 1 and not problem.modulated.any()


def is_corrected(method: MPSMethod, problem: Problem) -> bool:
    """Pure trajectories are not, since each step would have to be read without its lead."""
    pure = method.readout in ("nonlinear", "linear")
    return method.integrator == "tebd" and not pure and has_one_channel(problem)


def moves(problem: Problem) -> bool:
    """Whether H_S turns L. If not, there is nothing to correct."""
    parts = problem.model.static, *(drive.operator for drive in problem.model.drives)
    return not all(checks.commute(H, L, problem.phase) for H in parts for L in problem.channels[0])


def with_gain(L: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """L − L̈ dt²/24, from the unitary evolution over the two halves of a step."""
    before, after = first @ L @ first.conj().T, second.conj().T @ L @ second
    return np.asarray(L - (before - 2 * L + after) / 6)


def lead(model: Model, L: np.ndarray, t: float, dt: float) -> np.ndarray:
    """K = L̇ dt²/12, held down between levels so far apart that the expansion in dt fails."""
    energies, basis = np.linalg.eigh(model.hamiltonian(t))
    phases = np.subtract.outer(energies, energies) * dt
    factors = 1j * phases * dt / 12 / np.maximum(abs(phases) / np.pi, 1) ** 2
    return np.asarray(basis @ (factors * (basis.conj().T @ L @ basis)) @ basis.conj().T)
