"""The system's own generator H(t) − (i/2) κ, evaluated on the host."""

import math

import numpy as np

from spinqsd_tn.model.model import Model

# The fourth-order commutator-free Magnus scheme (Blanes and Moan, 2006).
_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
_EARLY, _LATE = 0.25 + math.sqrt(3) / 6, 0.25 - math.sqrt(3) / 6


def generator(model: Model, t: float) -> np.ndarray:
    """H(t) − (i/2) κ, less the mean of H's eigenvalues, which gives only a global phase."""
    H = model.hamiltonian(t).copy()
    H.flat[:: len(H) + 1] -= H.trace().real / len(H)
    return H if model.loss is None else H - 0.5j * model.loss


def half_step_generators(model: Model, t: float, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Two constant generators that, acting for dt/2 each in turn, follow H(t) to fourth order.

    That holds with any constant term, such as the bath and its coupling, added to both.
    """
    first, second = (generator(model, t + node * dt) for node in _NODES)
    return 2 * (_EARLY * first + _LATE * second), 2 * (_LATE * first + _EARLY * second)


def propagator(model: Model, t: float, dt: float) -> np.ndarray:
    """The system's own evolution from t to t + dt: exact for constant H, else to fourth order."""
    if not model.drives:
        return _evolution(generator(model, t), dt, model.loss is None)
    halves = np.array(half_step_generators(model, t, dt))
    first, second = _evolution(halves, dt / 2, model.loss is None)
    return second @ first


def _evolution(H: np.ndarray, dt: float, hermitian: bool) -> np.ndarray:
    if hermitian:  # SciPy would leave its threads spinning on the batches' cores
        energies, basis = np.linalg.eigh(H)
        return (basis * np.exp(-1j * dt * energies)[..., None, :]) @ basis.conj().mT
    from scipy.linalg import expm

    return expm(-1j * dt * H)
