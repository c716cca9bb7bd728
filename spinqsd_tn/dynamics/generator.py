"""The system's own generator H(t) − (i/2) κ, evaluated on the host."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.model.drives import Drive
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.tracking import tensor_of

# The fourth-order commutator-free Magnus scheme (Blanes and Moan, 2006).
_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
_EARLY, _LATE = 0.25 + math.sqrt(3) / 6, 0.25 - math.sqrt(3) / 6
_MIXING = 2 * np.array([[_EARLY, _LATE], [_LATE, _EARLY]])


def generator(model: Model, t: float) -> np.ndarray:
    """H(t) − (i/2) κ, less the mean of H's eigenvalues, which gives only a global phase."""
    return _with_loss(model, model.hamiltonian(t).copy())


def half_step_generators(model: Model, t: float, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Two constant generators that, acting for dt/2 each in turn, follow H(t) to fourth order.

    That holds with any constant term, such as the bath and its coupling, added to both.
    """
    first, second = (generator(model, t + node * dt) for node in _NODES)
    return 2 * (_EARLY * first + _LATE * second), 2 * (_LATE * first + _EARLY * second)


def half_step_factors(problem: Problem, t: float, dt: float) -> np.ndarray:
    """Those (2, M) of the channels, beside each of the `half_step_generators`."""
    return np.asarray(_MIXING @ problem.modulation(t + dt * np.array(_NODES)))


def tracked_half_steps(model: Model, nodes: np.ndarray) -> tuple[Tensor, Tensor]:
    """`half_step_generators` (n, 2, d, d) of the n steps between nodes, with their gradients, and
    likewise (n, 2, k) the rates of `c_ops` and then the model's `modulations`.
    """
    times = nodes[:-1, None] + np.outer(np.diff(nodes), _NODES)

    def mixed(values: Tensor) -> Tensor:
        return values.view(times.shape) @ torch.tensor(_MIXING, dtype=values.dtype)

    H = tensor_of(model.static) - (0 if model.loss is None else 0.5j * tensor_of(model.loss))
    H = H.expand(*times.shape, -1, -1)
    for drive in model.system_drives:
        H = H + mixed(drive.tensor_at(times.ravel()))[..., None, None] * tensor_of(drive.operator)
    rates = [tensor_of(np.ones(times.shape))] * (len(model.c_ops) + 1)
    rates[-1:-1] = [mixed(x.tensor_at(times.ravel()).real) for x in model.modulations]
    for k, c in enumerate(model.c_ops):
        if isinstance(c, Drive):
            f = c.tensor_at(times.ravel())
            rates[k] = mixed((f * f.conj()).real)
    return H, torch.stack(rates, 2)[..., :-1]


def propagator(model: Model, t: float, dt: float, steps: int = 1) -> np.ndarray:
    """The system's own evolution in steps of dt from t: exact for constant H, else fourth order."""
    if not model.drives:
        return evolution(generator(model, t), steps * dt, model.loss is None)
    return reduce(np.matmul, _magnus_factors(model, t, dt, steps)[::-1])


def _magnus_factors(model: Model, t: float, dt: float, steps: int) -> np.ndarray:
    """The exponentials (2 × steps, d, d) of the `half_step_generators`, for all steps at once."""
    values = model.coefficients((t + dt * np.add.outer(np.arange(steps), _NODES)).ravel())
    weights = (_MIXING @ values.reshape(steps, 2, -1)).reshape(2 * steps, -1)
    H = model.static + np.tensordot(weights, [drive.operator for drive in model.drives], 1)
    return evolution(_with_loss(model, H), dt / 2, model.loss is None)


def half_propagators(model: Model, t: float, dt: float) -> np.ndarray:
    """Over the first and the second half of a step."""
    if not model.drives:
        return np.array([propagator(model, t, dt / 2)] * 2)
    factors = _magnus_factors(model, t, dt / 2, 2)
    return np.asarray(factors[1::2] @ factors[::2])


class Lindbladian(NamedTuple):
    """On the system: ρ ↦ −i (A ρ − ρ A†) + Σ rate c ρ c†, where A is the `generator`."""

    generator: np.ndarray
    rates: np.ndarray
    width: float  # bounds on its frequencies, and on its rates
    damping: float

    def matrix(self, c: np.ndarray) -> np.ndarray:
        """For a flattened ρ."""
        A, one = -1j * self.generator, np.eye(len(self.generator))
        jumps = (rate * np.kron(x, x.conj()) for rate, x in zip(self.rates, c, strict=True))
        return sum(jumps, np.kron(A, one) + np.kron(one, A.conj()))


def lindbladians(model: Model, t: float, dt: float) -> list[Lindbladian]:
    """One for a constant model, or else two, as in `half_step_generators`."""
    if model.drives:
        rates = _MIXING @ [model.rates(t + node * dt) for node in _NODES]
        pairs = list(zip(half_step_generators(model, t, dt), rates, strict=True))
    else:
        pairs = [(generator(model, t), model.rates(t))]
    parts, squares = [], model.collapse_operators.conj().mT @ model.collapse_operators
    sizes = np.linalg.norm(squares, 2, (1, 2))
    for H, rate in pairs:
        A = H - 0.5j * np.tensordot(rate, squares, 1)
        damping = np.linalg.norm(A - A.conj().T, 2) + abs(rate) @ sizes
        width = np.ptp(np.linalg.eigvalsh(A + A.conj().T)) / 2
        parts.append(Lindbladian(A, rate, float(width), float(damping)))
    return parts


def _with_loss(model: Model, H: np.ndarray) -> np.ndarray:
    """Changes H (..., d, d)."""
    diagonal = np.einsum("...ii->...i", H)
    diagonal -= diagonal.real.sum(-1, keepdims=True) / H.shape[-1]
    return H if model.loss is None else H - 0.5j * model.loss


def evolution(H: np.ndarray, dt: float, hermitian: bool) -> np.ndarray:
    """exp(−iH dt), for matrices (..., n, n)."""
    if hermitian:  # SciPy would leave its threads spinning on the batches' cores
        energies, basis = np.linalg.eigh(H)
        return (basis * np.exp(-1j * dt * energies)[..., None, :]) @ basis.conj().mT
    from scipy.linalg import expm

    return expm(-1j * dt * H)
