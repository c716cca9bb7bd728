"""The step of a core and its classical vectors, Eqs. (73) and (74) of the theory.

The core's state is far larger than all else, so what acts on one of its axes alone is collected in
a small matrix, and applied with the next step's. The vectors stay half a step behind.
"""

from collections.abc import Sequence
from functools import partial
from string import ascii_letters
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.generator import half_propagators
from spinqsd_tn.dynamics.modulation import mean_factors
from spinqsd_tn.dynamics.stepper import JumpStepper, Step
from spinqsd_tn.dynamics.steps import StepTable, cached_by_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.semiclassical.core import Axes, Core
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.operators import without_trace
from spinqsd_tn.spin.rotations import direction

_TERMS = 4  # of the series for a kick. They leave less than the splitting does


class _State(NamedTuple):
    psi: Tensor  # (B, r, *shape of the core)
    pending: list[Tensor]  # for each axis that has `operators`, what is still to act on it
    reduced: list[Tensor]  # and its state once that has, of unit trace
    weight: Tensor  # what the loss has left
    vectors: Tensor  # (B, 3, N)
    impulse: Tensor  # ∫⟨o⟩ dt, over the time by which the vectors are behind


class _Equations(NamedTuple):
    gates: tuple[Axes, ...]
    lossy: bool
    operators: list[Tensor]  # (m, n, n)
    kicks: list[Tensor]  # the same with no trace, times −i
    identities: list[Tensor]
    coupling: Tensor  # W, (Σ m, 3N)
    pairs: Tensor | None  # P
    field: Tensor  # (3N,)


class CoreStepper(JumpStepper[tuple[_State, float]]):
    """Beside the `_State`, it holds the time by which the vectors are behind."""

    def __init__(self, core: Core, labels: Labels, backend: Backend, runner: Runner) -> None:
        self.core, problem, bath = core, core.problem, core.problem.model.bath
        W, P = core.couplings()
        vectors = direction(torch.from_numpy(labels.initial)).numpy()
        vectors = (vectors * np.sqrt(bath.j * (bath.j + 1))[:, None])[:, core.classical].mT
        field = bath.field[core.classical].T.ravel()
        if not len(core.classical):  # one that does nothing, since no tensor may be empty
            W, field, vectors = np.zeros((len(W), 3)), np.zeros(3), np.ones((len(vectors), 3, 1))
        identities = [backend.complex(np.eye(x.shape[1])) for x in core.operators]
        self._equations = _Equations(
            tuple(core.gates),
            problem.model.loss is not None,
            [backend.complex(x) for x in core.operators],
            [backend.complex(-1j * without_trace(x)) for x in core.operators],
            identities,
            backend.real(W),
            None if P is None else backend.real(P),
            backend.real(field),
        )
        self._driven = StepTable(partial(_matrices, core), backend)
        self._constant = cached_by_step(self._constant_matrices, problem)
        psi, count = backend.complex(_random_vectors(core, labels)), len(vectors)
        start = _State(
            psi.contiguous(),
            [x.repeat(count, 1, 1) for x in identities],
            [_reduced(psi, axis).contiguous() for axis in range(len(identities))],
            backend.real(np.ones(count)),
            backend.real(vectors).contiguous(),
            backend.real(np.zeros((count, len(W)))),
        )
        super().__init__((start, 0.0), backend, runner)
        self._equations = runner.share(self._equations)

    def prepare(self, steps: Sequence[Step]) -> None:
        if self.core.problem.model.drives:
            self._driven.prepare(step[:2] for step in steps)
        else:
            for dt in {step.dt for step in steps}:
                self._constant(dt)

    def step(self, step: Step) -> None:
        t, dt, (state, behind) = step.t, step.dt, self.state
        driven = self.core.problem.model.drives
        matrices = self._parts(self._driven(t, dt)[1]) if driven else self._constant(dt)
        state = self.runner.call(_stepped, state, self._equations, *matrices, behind + dt / 2, dt)
        self.state = state, dt / 2

    def apply(self, unitary: np.ndarray) -> None:
        self._pulse(self.backend.complex(unitary))

    def jump(self, matrices: Tensor, whole: bool) -> None:
        self._pulse(self.runner.place(matrices))

    def read(self, quantity: str) -> Tensor:
        state = self.state[0]
        return self.runner.read(_weighted, state.reduced[0], state.weight)

    def before_jump(self, whole: bool) -> Tensor:
        return self.runner.fetch(self.state[0].reduced[0])

    def _pulse(self, matrix: Tensor) -> None:
        state, behind = self.state
        pending, reduced = self.runner.call(_pulsed, matrix, state.pending[0], state.reduced[0])
        state = state._replace(pending=[pending, *state.pending[1:]])
        self.state = state._replace(reduced=[reduced, *state.reduced[1:]]), behind

    def _parts(self, row: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        core, d = self.core, self.core.shape[0]
        shapes = [(sum(map(len, core.operators)),), (2, d, d)]
        shapes += [2 * tuple(core.shape[k] for k in axes) for axes in core.gates]
        parts = row.split([int(np.prod(x)) for x in shapes])
        factors, halves, *gates = (x.view(s) for x, s in zip(parts, shapes, strict=True))
        return factors.real.contiguous(), halves, gates

    def _constant_matrices(self, dt: float) -> tuple[Tensor, Tensor, list[Tensor]]:
        row = self.backend.complex(_matrices(self.core, self.core.problem.times[0], dt))
        return self.runner.share(self._parts(row))


def _matrices(core: Core, t: float, dt: float) -> np.ndarray:
    """All that the trajectories of a step share, in one row."""
    problem = core.problem
    factors = mean_factors(problem, t, dt)
    of_spins = np.ones(3 * len(core.operators) - 3)
    halves, gates = half_propagators(problem.model, t, dt), core.propagators(factors, dt)
    return np.concatenate([x.ravel() for x in (factors, of_spins, halves, *gates)])


def _random_vectors(core: Core, labels: Labels) -> np.ndarray:
    """The system's state times the roots of the spins' populations, with random phases."""
    bath, state = core.problem.model.bath, core.problem.state
    vectors = labels.phases(range(int(core.bath_states)))
    for spin in core.quantum:  # each is turned as it comes to the front
        root = bath.roots(np.array([[spin]]))[0]
        vectors = (root @ vectors.reshape(len(vectors), len(root), -1)).mT
    vectors = vectors.reshape(len(vectors), 1, 1, -1)
    return (state.T[..., None] * vectors).reshape(len(vectors), -1, *core.shape)


def _stepped(
    state: _State,
    equations: _Equations,
    factors: Tensor,
    halves: Tensor,
    gates: list[Tensor],
    lag: float,
    dt: float,
) -> _State:
    impulse = state.impulse + _means(state.reduced, equations) * factors * (dt / 2)
    vectors = _precessed(state.vectors, impulse, lag, equations)
    kicks = _kicks((vectors.flatten(1) @ equations.coupling.mT) * factors * (dt / 2), equations)
    psi, before, after = state.psi, [kicks[0] @ halves[0]], [halves[1] @ kicks[0]]
    for axis, (kick, pending) in enumerate(zip(before + kicks[1:], state.pending, strict=True)):
        psi = _acted(kick @ pending, (axis,), psi)
    sweep = list(zip(gates, equations.gates, strict=True))
    for gate, axes in sweep + sweep[-2::-1]:
        psi = _acted(gate[None], axes, psi)
    after += kicks[1:]
    reduced = [x @ _reduced(psi, axis) @ x.mH for axis, x in enumerate(after)]
    traces = [x.diagonal(0, 1, 2).real.sum(1)[:, None, None] for x in reduced]
    reduced = [x * (1 / trace) for x, trace in zip(reduced, traces, strict=True)]
    after[0] = after[0] * traces[0].rsqrt()
    weight = state.weight * traces[0][:, 0, 0] if equations.lossy else state.weight
    impulse = _means(reduced, equations) * factors * (dt / 2)
    return _State(psi, after, reduced, weight, vectors, impulse)


def _means(reduced: list[Tensor], equations: _Equations) -> Tensor:
    pairs = zip(equations.operators, reduced, strict=True)
    return torch.cat([contract("aij,tji->ta", x, rho).real for x, rho in pairs], 1)


def _precessed(vectors: Tensor, impulse: Tensor, time: float, equations: _Equations) -> Tensor:
    """The fields of the other vectors are those at half of that time."""
    angles = impulse @ equations.coupling + equations.field * time
    if equations.pairs is not None:
        first = (angles + vectors.flatten(1) @ equations.pairs * time) / 2
        angles = angles + _turned(vectors, first).flatten(1) @ equations.pairs * time
    return _turned(vectors, angles)


def _turned(vectors: Tensor, angles: Tensor) -> Tensor:
    """By Cayley's form, which keeps the length, with tan(angle/2) to the fifth order."""
    x, y, z = angles.unflatten(1, (3, -1)).unbind(1)
    square = x * x + y * y + z * z
    factor = 0.5 + square * (1 / 24 + square / 240)
    axis, weight = [x * factor, y * factor, z * factor], 2 / (1 + square * factor * factor)
    once = _cross(axis, vectors.unbind(1))
    parts = zip(vectors.unbind(1), once, _cross(axis, once), strict=True)
    return torch.stack([v + weight * (a + b) for v, a, b in parts], 1)


def _cross(a: Sequence[Tensor], b: Sequence[Tensor]) -> list[Tensor]:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def _kicks(angles: Tensor, equations: _Equations) -> list[Tensor]:
    """exp(−i angles·o) on each axis."""
    kicks, first = [], 0
    for operators, one in zip(equations.kicks, equations.identities, strict=True):
        last = first + operators.shape[0]
        X, first = contract("ta,aij->tij", angles[:, first:last], operators), last
        kick = one + X * (1 / _TERMS)
        for n in range(_TERMS - 1, 0, -1):
            kick = one + X @ kick * (1 / n)
        kicks.append(kick)
    return kicks


def _indices(psi: Tensor, axes: Axes) -> tuple[str, str, str, str]:
    """Of ψ, of these axes, and the same two with new letters on those axes."""
    old = ascii_letters[: psi.ndim]
    chosen, new = "".join(old[k + 2] for k in axes), ascii_letters[-len(axes) :]
    return old, chosen, old.translate(str.maketrans(chosen, new)), new


def _acted(matrix: Tensor, axes: Axes, psi: Tensor) -> Tensor:
    """The matrix is (B or 1, *levels, *levels)."""
    old, columns, new, rows = _indices(psi, axes)
    return contract(f"a{rows}{columns},{old}->{new}", matrix, psi)


def _reduced(psi: Tensor, axis: int) -> Tensor:
    old, row, new, column = _indices(psi, (axis,))
    return contract(f"{old},{new}->a{row}{column}", psi, psi.conj())


def _pulsed(matrix: Tensor, pending: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    return matrix @ pending, matrix @ rho @ matrix.mH


def _weighted(rho: Tensor, weight: Tensor) -> Tensor:
    return rho * weight[:, None, None]
