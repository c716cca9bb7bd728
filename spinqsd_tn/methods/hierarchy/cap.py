"""The spin matrices on the first few levels alone: "A cap on the levels" in the theory."""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import spin_matrices
from spinqsd_tn.spin.thermal import populations

_ACROSS = 1e-9  # the cosine of a right angle, after round-off


class Shear(NamedTuple):
    """The gauge diag(σᵏ) exp(β J⁺) of Eq. (55), about the spin's initial direction."""

    beta: np.ndarray
    sigma: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, s: float) -> Self:
        """For labels z, at the level weight s."""
        norm = 1 + s**2 * abs(z) ** 2
        return cls((1 - s**2) * z.conj() / norm, s * (1 + abs(z) ** 2) / norm)


def kept_states(problem: Problem, max_level: int, purified: bool) -> np.ndarray:
    """Their number for each spin."""
    bath = problem.model.bath
    states = np.minimum(bath.two_j, max_level) + 1
    copies = np.broadcast_to(bath._copies, len(bath))
    for spin in np.flatnonzero(np.isfinite(bath.exponent) * purified).tolist():
        excited = int(bath.two_j[spin] // copies[spin] + 1) ** 2 - 1
        most = int(min(max_level, copies[spin]))
        if _turns_in_two_steps(problem, spin, max_level):
            states[spin] = sum(math.comb(rest + 2, 2) for rest in range(most, -1, -2))
        else:
            states[spin] = min(math.comb(most + excited, excited), 2**40)
    return np.asarray(states)


def _turns_in_two_steps(problem: Problem, spin: int, max_level: int) -> bool:
    """Whether a capped group of spins ½ couples across its axis. One of its spins then needs two
    flips to change its populations, so that state counts as two levels.
    """
    bath, tensor = problem.model.bath, problem.channels[1][spin]
    copies = np.broadcast_to(bath._copies, len(bath))[spin]
    across = abs(tensor @ bath.axis[spin]).max() <= _ACROSS * abs(tensor).max()
    return bool(across and max_level < copies == bath.two_j[spin])


def ladder(two_j: np.ndarray, count: int) -> np.ndarray:
    """⟨k|J⁻|k − 1⟩ for the levels k from 1 to `count` − 1. It is 0 beyond a spin's last level."""
    k = np.arange(1, count)
    return np.sqrt(k * np.maximum(two_j[..., None] + 1.0 - k, 0))


def capped_matrices(
    two_j: np.ndarray, count: int, shear: Shear, below_the_top: bool = False
) -> np.ndarray:
    """J, or else J − j ẑ, in the gauge on so many levels, (..., 3, count, count): Eq. (56)."""
    beta, sigma = (x[..., None, None] for x in shear)
    up = np.zeros((*two_j.shape, count, count))
    up[..., range(count - 1), range(1, count)] = ladder(two_j, count)
    z = (two_j[..., None] / 2 - np.arange(count))[..., None] * np.eye(count)
    raising = up / sigma
    lowering = sigma * up.mT + 2 * beta * z - beta**2 * raising
    z = -np.diag(np.arange(count)) if below_the_top else z
    return np.stack([(raising + lowering) / 2, (raising - lowering) / 2j, z - beta * raising], -3)


def purified_matrices(problem: Problem, spin: int, max_level: int) -> tuple[np.ndarray, np.ndarray]:
    """The total J (3, p, p) of equal warm spins with their ancillas: Eq. (59).

    Also returns whether each state is on the last level, if the cap cuts off any.
    """
    bath = problem.model.bath
    copies = int(np.broadcast_to(bath._copies, len(bath))[spin])
    two_j, h = int(bath.two_j[spin]) // copies, bath.exponent[spin]
    first = np.diag(np.sqrt(populations(np.asarray(h), two_j))).ravel()
    basis = np.linalg.qr(np.column_stack([first, np.roll(np.eye(len(first)), -1, 1)]))[0]
    single = basis.T @ np.kron(spin_matrices(two_j), np.eye(two_j + 1)) @ basis
    excited, most = range(1, len(first)), min(max_level, copies)
    twice = excited[-1] * _turns_in_two_steps(problem, spin, max_level)
    every = (itertools.combinations_with_replacement(excited, k) for k in range(most + 1))
    levels = {state: len(state) + state.count(twice) for state in itertools.chain(*every)}
    states = [state for state, level in levels.items() if level <= most]
    places = {state: k for k, state in enumerate(states)}
    removing = np.zeros((len(first), len(states), len(states)))  # one spin, from each state
    removing[0] = np.diag([math.sqrt(copies - len(state)) for state in states])
    for column, state in enumerate(states):
        for k, level in enumerate(state):
            removing[level, places[state[:k] + state[k + 1 :]], column] = state.count(level) ** 0.5
    total = np.einsum("cab,amp,bmq->cpq", single, removing, removing, optimize=True)
    return total, np.array([levels[state] == max_level < copies for state in states])
