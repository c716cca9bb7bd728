"""A sequence at all its durations, from one diagonalisation of each sector."""

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.dynamics.steps import stretches
from spinqsd_tn.methods.exact.diagonalisation.solver import EIGH, PRODUCT
from spinqsd_tn.methods.exact.direct import HostSolver, as_curves
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.plan import Curves
from spinqsd_tn.model.problem import Problem

_AT_ONCE = 2**19  # amplitudes


class EchoSequence(HostSolver):
    reaches_infinity = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.sectors, self.quantities = problem, Sectors.few(problem), {}
        self._sizes = (problem.model.dimension * self.sectors.dimensions).clip(max=1e50)
        self._unitaries = {x.unitary.tobytes(): x.unitary for x in problem.model.sequence}

    def curves(self, with_spins: bool) -> Curves:
        problem, d = self.problem, self.problem.model.dimension
        states, state = np.zeros((len(problem.times), d, d), complex), problem.state
        for pulse in problem.model.sequence:
            state = pulse.unitary @ state
        states[0] = state @ state.conj().T  # the first duration is 0
        first = 0 if problem.beta else 1
        states[first:] = 0
        for two_j, weight in self.sectors if len(states) > first else ():
            states[first:] += weight * self._in_sector(two_j, problem.times[first:])
        return as_curves(states=states)

    def seconds(self) -> float:
        problem, model = self.problem, self.problem.model
        columns = problem.state.shape[1] * self.sectors.ranks().clip(max=1e50)
        products = len(problem.times) * (len(model.sequence) + 1) * columns
        products *= 1 if model._frame is None else 2
        return float(self._sizes**2 @ (EIGH * self._sizes + PRODUCT * products))

    def memory(self) -> float:
        matrices = (8 + len(self._unitaries)) * self._sizes.max() ** 2
        outputs = len(self.problem.times) * self.problem.model.dimension**2
        return float(matrices + 3 * _AT_ONCE + outputs)

    def _in_sector(self, two_j: list[int], durations: np.ndarray) -> np.ndarray:
        model, shares = self.problem.model, stretches(self.problem)
        energies, V = np.linalg.eigh(self.sectors.H.matrix(two_j))
        d, size, inverse = model.dimension, len(V), V.conj().T
        start = np.kron(self.problem.state, self.sectors.bath_root(two_j))
        cooling = self.sectors.cooling(two_j)
        start = inverse @ (start if cooling is None else cooling @ start)
        # The matrix that ends each stretch. In a rotating frame each duration has its own pulses,
        # so the vectors leave the eigenbasis for every one.
        rotating, matrices = model._frame is not None, [V] * len(shares)
        if not rotating:
            in_eigenbasis = {
                key: inverse @ (unitary @ V.reshape(d, -1)).reshape(size, size)
                for key, unitary in self._unitaries.items()
            }
            matrices[:-1] = [in_eigenbasis[pulse.unitary.tobytes()] for pulse in model.sequence]
        states, parts = [], min(start.size * len(durations) // _AT_ONCE + 1, len(durations))
        for part in np.array_split(durations, parts):
            vectors, timed = start[:, None], model.timed_sequence(part)
            by_level = d, size // d, len(part), -1
            for share, matrix in zip(shares, matrices, strict=True):
                interrupt.check()
                vectors = np.exp(-1j * share * np.outer(energies, part))[..., None] * vectors
                vectors = (matrix @ vectors.reshape(size, -1)).reshape(vectors.shape)
                if rotating and (pulse := next(timed, None)) is not None:
                    pulsed = np.einsum("tab,bntr->antr", pulse, vectors.reshape(by_level))
                    vectors = (inverse @ pulsed.reshape(size, -1)).reshape(vectors.shape)
            rows = np.moveaxis(vectors.reshape(by_level), 2, 0).reshape(len(part), d, -1)
            states.append(rows @ rows.conj().mT)
        return np.concatenate(states)
