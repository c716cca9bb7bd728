"""The common eigenspaces of the L_a in a model that only dephases."""

from typing import NamedTuple

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bath_readings import term_operators
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem, memoized

_MOST_OPEN_LEVELS = 24  # each step exponentiates a map of d⁴ entries


class Eigenspaces(NamedTuple):
    basis: np.ndarray  # (d, d), by columns
    space: np.ndarray  # (d,), the space that each column lies in
    values: np.ndarray  # (S, M), each L_a on each space

    def parts(self, vectors: np.ndarray) -> np.ndarray:
        """The projections (S, d, r) of vectors (d, r)."""
        inside = self.space == np.arange(len(self.values))[:, None]
        return self.basis @ (inside[:, :, None] * (self.basis.conj().T @ vectors))

    def permutation(self, unitary: np.ndarray) -> np.ndarray | None:
        """The space that each one is taken to, or None if the unitary mixes them."""
        matrix = abs(self.basis.conj().T @ unitary @ self.basis)
        image = np.zeros(len(self.values), int)
        image[self.space] = self.space[matrix.argmax(0)]
        return None if (matrix * (self.space[:, None] != image[self.space])).max() > 1e-9 else image


@memoized
def eigenspaces(problem: Problem) -> Eigenspaces:
    levels, basis, values = checks.common_eigenbasis(problem.channels[0])
    new = np.diff(levels, prepend=-np.inf) > 4e-15 * len(levels) * abs(levels).max()
    return Eigenspaces(basis, np.cumsum(new) - 1, values.T[new])


@memoized
def obstacle(problem: Problem) -> str | None:
    """Why a problem is not pure dephasing, if it is not, or would not stay so along a gradient."""
    if (reason := _obstacle(problem)) or problem.nearby is None:
        return reason
    for model in problem.model, problem.nearby:
        if _obstacle(with_nearby_channels(problem, model)):
            return "a change of the tensors that require a gradient would make it more than dephase"
    return None


def joins_spaces(problem: Problem) -> str | None:
    """What makes a term of the bath's observables see the coherence of two spaces."""
    systems, spaces = term_operators(problem).systems, eigenspaces(problem)
    if not all(checks.commute(x, L, problem.phase) for x in systems for L in problem.channels[0]):
        return "their operator on the system does not commute with L"
    last = [x for x in problem.pulses if x.time == problem.times[-1]]
    if any(x.is_channel or spaces.permutation(x.unitary) is None for x in last):
        return "a pulse at the last time mixes the eigenstates of L"
    return None


def with_nearby_channels(problem: Problem, model: Model) -> Problem:
    """The terms on the system of this model, beside the L_a of both the problem's and its `nearby`
    one. Only the algebra of these operators has a meaning.
    """
    both = problem.model, problem.nearby or problem.model
    coupled = np.tile(both[0].bath.coupled | both[1].bath.coupled, 2)
    bath = SpinBath.from_tensors(np.outer(coupled, np.ones(3))[None], np.zeros(3), beta=0)
    joint = problem.derived(model.changed(L=np.concatenate([x.L for x in both]), bath=bath))
    vars(joint)["phase"] = problem.phase
    return joint


def _obstacle(problem: Problem) -> str | None:
    model = problem.model
    used = np.flatnonzero(model.bath.coupled)
    others = {f"L[{a}]": model.L[a] for a in used} | {"H": model.static}
    others |= {f"drive {k} of H": drive.operator for k, drive in enumerate(model.drives)}
    others |= {} if model.loss is None else {"loss": model.loss}
    others |= {f"c_ops[{k}]": c for k, c in enumerate(model.collapse_operators)}
    inside = [x for x in problem.pulses if problem.times[0] < x.time < problem.times[-1]]
    for t, operators in (x for x in inside if x.is_channel):
        others |= {f"Kraus operator {k} at t = {t:g}": K for k, K in enumerate(operators)}
    if model.c_ops and model.dimension > _MOST_OPEN_LEVELS:
        return f"with c_ops, it takes at most {_MOST_OPEN_LEVELS} levels"
    for name, operator in others.items():
        for a in used:
            if not checks.commute(operator, model.L[a], problem.phase):
                return f"{name} does not commute with L[{a}]"
    spaces = eigenspaces(problem)
    for t, unitary in (x for x in inside if not x.is_channel):
        if spaces.permutation(unitary) is None:
            return f"the pulse at t = {t:g} mixes the eigenstates of L"
    for fraction, unitary in model.sequence:
        if 0 < fraction < 1 and spaces.permutation(unitary) is None:
            return f"the pulse at {fraction:g} of the sequence mixes the eigenstates of L"
    return None
