"""Random models, and their dynamics by NumPy and SciPy alone, from the defining equations.

Nothing here calls the package's methods, rotations or spin matrices. A typical use:

    model = random_model(1, drive=True, pulses=True, loss=True)
    state, times = random_state(1, model.dimension, rank=2), np.linspace(0, 1, 4)
    labels = model.bath.labels(7, np.arange(3))
    states, spins = run(method, model, state, times, labels)
    assert abs(states - trajectories(model, state, times, labels).states).max() < 1e-5
"""

import itertools
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.hierarchy.control import Redfield
from spinqsd_tn.model.problem import Problem


class Dynamics(NamedTuple):
    """ρ (T, d, d) and ⟨J_λ⟩ (T, N, 3). For trajectories, each run's term, behind an axis B."""

    states: np.ndarray
    spins: np.ndarray


def random_hermitian(rng, d):
    """A Hermitian matrix of unit norm."""
    matrix = rng.normal(size=(d, d)) + 1j * rng.normal(size=(d, d))
    matrix = matrix + matrix.conj().T
    return matrix / np.linalg.norm(matrix, 2)


def random_state(seed, d, rank=1):
    """A density matrix of this rank."""
    rng = np.random.default_rng([seed, 1])
    factor = rng.normal(size=(d, rank)) + 1j * rng.normal(size=(d, rank))
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def random_model(
    seed,
    *,
    d=3,
    j=(0.5, 1, 1.5),
    channels=2,
    g=0.5,
    pure=False,
    drive=False,
    pulses=False,
    loss=False,
    driven_bath=False,
):
    """A model in which nothing commutes, with rates of order 1, meant for times from 0 to 1.

    Each spin has its own tensor (entries of size g), field, and polarisation, which is not along
    the field. The drive jumps at the breakpoint t = 0.45. Pulses act at t = 0, 0.3 and 1. A driven
    bath has a ramp in its first coupling, and an oscillating field. Each
    option leaves the rest of a seed's model as it is.
    """
    rng, n = np.random.default_rng([seed, 0]), len(j)
    H, push, kick, root = (random_hermitian(rng, d) for _ in range(4))
    L = [random_hermitian(rng, d) for _ in range(channels)]
    axes = rng.normal(size=(n, 3))
    lengths = rng.uniform(0.1, 0.9, (n, 1)) ** (not pure)
    bath = sq.SpinBath.from_tensors(
        g * rng.normal(size=(n, channels, 3)),
        0.7 * rng.normal(size=(n, 3)),
        np.array(j, float),
        polarization=lengths * axes / np.linalg.norm(axes, axis=1, keepdims=True),
    )
    kicks = [(t, expm(2j * random_hermitian(rng, d))) for t in (0, 0.3, 1)]
    drives = [[push, lambda t: np.cos(3 * t + 0.2)], [kick, lambda t: 0.8 * (t > 0.45)]]
    ramp, fields = [random_hermitian(rng, d), ([0, 0.6], [-0.5, 1.5])], rng.normal(size=(n, 3))
    return sq.Model(
        [H, *drives] if drive else H,
        [[L[0], ramp], *L[1:]] if driven_bath else L,
        bath,
        bath_drives=[[fields, lambda t: 1.3 * np.sin(4 * t + 1)]] if driven_bath else (),
        pulses=kicks if pulses else (),
        breakpoints=[0.45] if drive else (),
        loss=0.8 * root @ root if loss else None,
    )


def spin_matrices(j):
    m = np.arange(j, -j - 1, -1)
    plus = np.diag(np.sqrt(j * (j + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(plus + plus.T) / 2, (plus - plus.T) / 2j, np.diag(m)])


def unit_vectors(spinors):
    """⟨σ⟩ of unit spinors (..., 2)."""
    return np.einsum("...i,aij,...j->...a", spinors.conj(), 2 * spin_matrices(0.5), spinors).real


def trace(model, state, times):
    """The reduced state and the bath's spins, from the whole density matrix."""
    return evolve(model, product_state(model, state), times)


def product_state(model, state):
    """Columns whose projectors sum to the state of the system and the bath."""
    bath, factors = model.bath, [_root(state)]
    for j, h, axis in zip(bath.j, bath.exponent, bath.axis, strict=True):
        m, basis = np.linalg.eigh(np.tensordot(axis, spin_matrices(j), 1))
        weights = np.exp(min(h, 1e3) * (m - m[-1]))
        factors.append((basis * np.sqrt(weights / weights.sum()))[:, weights > 0])
    return reduce(np.kron, factors)


def echoes(model, state, durations):
    """ρ after a model's sequence at each duration, as separate runs with pulses."""
    found = []
    for end in durations:
        pulses = [(fraction * end, unitary) for fraction, unitary in model.sequence]
        own = sq.Model(model.static, model.L, model.bath, pulses=pulses)
        found.append(trace(own, state, np.unique([0, end])).states[-1])
    return np.array(found)


def whole_path(model, vectors, times):
    """Ψ (T, d D, columns)."""
    whole, start = Whole(model), vectors.astype(complex)

    def slope(t, y):
        return whole.slope(t, y.reshape(start.shape)).ravel()

    return _integrate(model, slope, start.ravel(), start.size, times).reshape(-1, *start.shape)


def evolve(model, vectors, times):
    """As `trace`, from the sum of the projectors on these columns."""
    whole, path = Whole(model), whole_path(model, vectors, times)
    Psi = path.reshape(len(times), model.dimension, -1, vectors.shape[1])
    rho_bath = np.einsum("tibc,tidc->tbd", Psi, Psi.conj())
    return Dynamics(
        np.einsum("tibc,tjbc->tij", Psi, Psi.conj()),
        np.einsum("nadb,tbd->tna", whole.embedded, rho_bath).real,
    )


def trajectory(model, state, times, n, m, readout="nonlinear"):
    """One trajectory, from the unit vectors n(0) and m, each (N, 3)."""
    whole, bath, d = Whole(model), model.bath, model.dimension
    start = np.kron(_root(state), whole.coherent(m)[:, None]).astype(complex)
    loss = np.zeros((d, d)) if model.loss is None else model.loss

    def unpack(y):
        Psi, n = y[: start.size].reshape(start.shape), y[start.size : -1].real.reshape(-1, 3)
        psi = whole.coherent(n).conj() @ Psi.reshape(d, -1, start.shape[1])
        return Psi, n, psi @ psi.conj().T

    def slope(t, y):
        Psi, n, rho = unpack(y)
        rho = rho / np.trace(rho) * (readout == "nonlinear")
        field = whole.field(t, rho)
        parts = whole.slope(t, Psi), np.cross(field, n), np.trace(loss @ rho)
        return np.concatenate([part.ravel() for part in parts])

    first = np.concatenate([start.ravel(), np.ravel(n), [0]])
    states, spins = [], []
    for y in _integrate(model, slope, first, start.size, times):
        _, now, rho = unpack(y)
        norm = np.trace(rho).real
        weight = np.exp(-y[-1].real) if readout == "nonlinear" else norm / unpack(first)[2].trace()
        states.append(weight.real * rho / norm)
        spins.append(weight.real * (bath.j[:, None] + 1) * now)
    return Dynamics(np.array(states), np.array(spins))


def trajectories(model, state, times, labels, readout="nonlinear"):
    """The trajectories of `model.bath.labels(seed, numbers)`."""
    pairs = zip(unit_vectors(labels.spinors), unit_vectors(labels.initial), strict=True)
    runs = [trajectory(model, state, times, n, m, readout) for n, m in pairs]
    return Dynamics(*map(np.array, zip(*runs, strict=True)))


def conditional(model, state, times, n, m, s, damping=None):
    """One trajectory of the conditional readout at level weight s, from n(0) and m. With the
    `damping` of its master equation, that of the controlled readout.
    """
    whole, bath, d = Whole(model), model.bath, model.dimension
    start = np.kron(_root(state), whole.coherent(m)[:, None]).astype(complex)
    loss = np.zeros((d, d)) if model.loss is None else model.loss
    master = None if damping is None else _Master(whole, damping, times[-1] - times[0])
    end = start.size + 3 * len(bath)

    def unpack(y):
        Psi, n = y[: start.size].reshape(d, -1, start.shape[1]), y[start.size : end].real
        spins = zip(n.reshape(-1, 3), whole.J, bath.j, strict=True)
        F = reduce(
            np.kron, [s ** (2 * j) * expm(-2 * np.log(s) * (J.T @ n).T) for n, J, j in spins]
        )
        rho = np.tensordot(F @ Psi, Psi.conj(), [(1, 2), (1, 2)])
        return Psi, n.reshape(-1, 3), F / np.trace(rho), rho / np.trace(rho), np.exp(-y[end].real)

    def slope(t, y):
        Psi, n, F, rho, weight = unpack(y)
        field = whole.field(t, rho)
        parts = [whole.slope(t, Psi.reshape(start.shape)), np.cross(field, n), np.trace(loss @ rho)]
        if master:
            X = np.einsum("abe,iec,kbc->aik", F @ master.lowering, Psi, Psi.conj(), optimize=True)
            parts.append(master.slope(t, y[end + 1 :].reshape(-1, d, d), weight * rho, weight * X))
        return np.concatenate([part.ravel() for part in parts])

    def pulsed(y, U):
        return np.concatenate(
            [y[: end + 1], (U @ y[end + 1 :].reshape(-1, d, d) @ U.conj().T).flat]
        )

    own = [(_root(state) @ _root(state).conj().T).ravel(), np.zeros(3 * len(bath) * d * d)]
    first = np.concatenate([start.ravel(), np.ravel(n), [0], *own * bool(master)])
    states, spins = [], []
    for y in _integrate(model, slope, first, start.size, times, pulsed):
        Psi, _, F, rho, weight = unpack(y)
        states.append(y[end + 1 :][: d * d].reshape(d, d) if master else weight * rho)
        spins.append(
            weight * np.einsum("ibc,nabe,iec->na", Psi.conj(), F @ whole.embedded, Psi).real
        )
    return Dynamics(np.array(states), np.array(spins))


def damping(model, state, times):
    """The package's choice, which changes no mean."""
    return Redfield.arrays(Problem.parse(model, state, times))[2].real.max(initial=0)


class _Master:
    """Eq. (41) of the theory. Its state is y, and each spin's three components of the memory."""

    def __init__(self, whole, damping, duration):
        self.model, self.damping, bath = whole.model, damping, whole.model.bath
        self.G, L = bath.coupling, np.array(self.model.L)
        offset = np.linalg.eigvalsh(L)[:, [0, -1]].mean(1)
        self.L = L - offset[:, None, None] * np.eye(L.shape[1])
        self.field = bath.field + offset @ self.G
        v = (self.G + 1j * np.cross(bath.axis[:, None], self.G)) / 2
        self.lowering = np.einsum("nab,nbpq->apq", v, whole.embedded)
        size = np.linalg.norm(self.field, axis=1, keepdims=True)
        spins, unit = bath.polarization * bath.j[:, None], self.field / size.clip(1e-300)
        steady = np.where(size * duration < 1, spins, (spins * unit).sum(1, keepdims=True) * unit)
        self.mean = np.einsum("nab,nb->a", self.G, steady)
        self.inflow = -1j * np.einsum("nbc,nac,aij->nbij", bath.covariance(), self.G, self.L)

    def slope(self, t, own, rho, X):
        model, y, memory = self.model, own[0], own[1:].reshape(self.inflow.shape)
        H = model.hamiltonian(t) + np.tensordot(self.mean, self.L, 1)
        H = H - 0.5j * (0 if model.loss is None else model.loss)
        slopes = -1j * (H @ own - own @ H.conj().T)
        X = X + np.einsum("nab,nbij->aij", self.G, memory) @ (y - rho)
        X = X + X.conj().mT - self.mean[:, None, None] * rho
        slopes[0] -= 1j * (self.L @ X - X @ self.L).sum(0)
        turned = np.cross(self.field[:, :, None, None], memory, axis=1)
        slopes[1:] += (turned - self.damping * memory + self.inflow).reshape(-1, *y.shape)
        return slopes


def run(method, model, state, times, labels=None, device="cpu", dtype=torch.complex128):
    """Drive a method's stepper by hand, so that a test may choose the labels. B leads, always."""
    problem = Problem.parse(model, state, times)
    solver = method.resolve(problem).solver
    stepper = solver.start(labels, Backend(torch.device(device), dtype))
    outputs = []
    for start, end in _stretches(model, times):
        count = max(int(np.ceil((end - start) / solver.dt - 1e-9)), end > start)
        for k in range(count):
            stepper.step(Step(start + k * (end - start) / count, (end - start) / count))
        for pulse in model.pulses:
            if pulse.time == end:
                stepper.apply(pulse.unitary)
        if end in model.breakpoints:
            stepper.restart()
        if end in times:
            outputs.append([stepper.read(name).cpu() for name in ("states", "bath_spins")])
    return Dynamics(*(torch.stack(x, 1).numpy() for x in zip(*outputs, strict=True)))


class Whole:
    """The operators of a model on the whole space."""

    def __init__(self, model):
        self.model, bath = model, model.bath
        self.J = [spin_matrices(j) for j in bath.j]
        sizes = [len(J[0]) for J in self.J]
        size = int(np.prod(sizes))
        self.embedded = np.zeros((len(bath), 3, size, size), complex)
        for k, J in enumerate(self.J):
            left, right = (np.eye(int(np.prod(part))) for part in (sizes[:k], sizes[k + 1 :]))
            self.embedded[k] = [np.kron(np.kron(left, component), right) for component in J]
        self.rest = np.kron(np.eye(model.dimension), np.tensordot(bath.field, self.embedded, 2))
        for a, L in enumerate(model.L):
            self.rest += np.kron(L, np.tensordot(bath.coupling[:, a], self.embedded, 2))
        terms = (
            [] if bath.quadrupole is None else [((k, k), Q) for k, Q in enumerate(bath.quadrupole)]
        )
        terms += zip(bath.pairs.spins, bath.pairs.tensors, strict=True) if bath.pairs else []
        for (i, k), tensors in terms:
            for system, T in zip([np.eye(model.dimension), *model.L], tensors, strict=False):
                partners = np.tensordot(T, self.embedded[k], 1)
                self.rest += np.kron(system, (self.embedded[i] @ partners).sum(0))
        self.driven = [
            (np.kron(x.operator, np.tensordot(x.vectors, self.embedded, 2)), x.coefficient)
            for x in model.bath_drives
        ]

    def hamiltonian(self, t):
        system = np.kron(self.model.hamiltonian(t), np.eye(self.embedded.shape[-1]))
        return sum((f(t) * matrix for matrix, f in self.driven), system + self.rest)

    def field(self, t, rho):
        """About which the labels turn. A field that drives the bath acts whatever ρ is."""
        bath = self.model.bath
        field = bath.field + np.einsum("nab,aij,ji->nb", bath.coupling, self.model.L, rho).real
        for operator, vectors, f, _ in self.model.bath_drives:
            alone = np.array_equal(operator, np.eye(len(rho)))
            field = field + f(t) * vectors * (1 if alone else np.trace(operator @ rho).real)
        return field

    def slope(self, t, Psi):
        H = self.model.hamiltonian(t) - 0.5j * (0 if self.model.loss is None else self.model.loss)
        rest = sum((f(t) * matrix for matrix, f in self.driven), self.rest)
        return -1j * ((H @ Psi.reshape(len(H), -1)).reshape(Psi.shape) + rest @ Psi)

    def coherent(self, directions):
        """⊗ |n⟩, each the top eigenvector of n·J."""
        pairs = zip(directions, self.J, strict=True)
        tops = [np.linalg.eigh((J.T @ n).T)[1][:, -1] for n, J in pairs]
        return reduce(lambda a, b: np.outer(a, b).ravel(), tops, np.ones(1))


def _root(state):
    state = np.asarray(state, complex)
    if state.ndim == 1:
        return state[:, None] / np.linalg.norm(state)
    weights, basis = np.linalg.eigh(state / np.trace(state))
    return basis[:, weights > 1e-13] * np.sqrt(weights[weights > 1e-13])


def _stretches(model, times):
    """The intervals between outputs, pulses and breakpoints, after an empty one at the start."""
    stops = np.unique([*times, *model.breakpoints, *(pulse.time for pulse in model.pulses)])
    return itertools.pairwise([times[0], *stops[(stops >= times[0]) & (stops <= times[-1])]])


def _integrate(model, slope, y, size, times, pulsed=lambda y, U: y):
    """y at `times`. Its first `size` entries are Ψ, with the system's index first. `pulsed`
    acts on the others.
    """
    path = []
    for start, end in _stretches(model, times):
        if end > start:
            # Just inside the interval, so that a drive is read on the right side of a jump.
            inside = (np.nextafter(start, end), np.nextafter(end, start))
            y = solve_ivp(slope, inside, y, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        for pulse in model.pulses:
            if pulse.time == end:
                Psi = pulse.unitary @ y[:size].reshape(model.dimension, -1)
                y = pulsed(np.concatenate([Psi.ravel(), y[size:]]), pulse.unitary)
        if end in times:
            path.append(y)
    return np.array(path)
