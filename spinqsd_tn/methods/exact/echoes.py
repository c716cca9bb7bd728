"""A sequence at all its durations, from one diagonalisation of each sector."""

from functools import reduce

import numpy as np
import torch

from spinqsd_tn import interrupt
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work, in_seconds
from spinqsd_tn.dynamics.steps import stretches
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact.engine import AtOnce, Curves, Engine
from spinqsd_tn.methods.exact.hamiltonian import Hamiltonian, sector_root
from spinqsd_tn.methods.exact.sectors import Sector, sectors
from spinqsd_tn.model.problem import Problem

_AT_ONCE = 2**19  # amplitudes
_EIGH, _PRODUCT = 8e-10, 1.2e-10  # seconds of one core, for n³


class Echoes(Engine):
    step_order, on_host, always_double, diagonalises = None, True, True, True

    def __init__(self, given: Method, problem: Problem) -> None:
        super().__init__(given, problem)
        self.dt, self._sectors = problem.duration or 1.0, sectors(problem.model.bath).members
        self.stride = self.dt
        sizes = [problem.model.dimension * x.dimension for x in self._sectors]
        self._sizes = np.array(sizes).clip(max=1e50)
        self._unitaries = {x.unitary.tobytes(): x.unitary for x in problem.model.sequence}

    def solver(self) -> AtOnce:
        return AtOnce(self)

    def curves(self, with_spins: bool) -> Curves:
        times = self.problem.times
        states = torch.cat([self._table(x)["states"] for x in (times[:1], times[1:])]).numpy()
        return Curves(states, np.zeros((len(times), 0), complex))

    def footprint(self) -> Footprint:
        matrices = (8 + len(self._unitaries)) * self._sizes.max() ** 2
        outputs = len(self.problem.times) * self.problem.model.dimension**2
        return Footprint(float(matrices + 3 * _AT_ONCE + outputs), 0, 0)

    def work(self, steps: int) -> Work:
        problem, bath = self.problem, self.problem.model.bath
        columns = problem.state.shape[1] * np.array([x.mixture(bath) for x in self._sectors])
        products = len(problem.times) * (len(problem.model.sequence) + 1) * columns.clip(max=1e50)
        products *= 1 if problem.model._frame is None else 2
        seconds = self._sizes**2 @ (_EIGH * self._sizes + _PRODUCT * products)
        return Work(in_seconds(float(seconds) + 1e-4 * steps), Counts(calls=1))

    def _table(self, durations: np.ndarray) -> dict[str, torch.Tensor]:
        problem, d = self.problem, self.problem.model.dimension
        states = np.zeros((len(durations), d, d), complex)
        if not durations.any():
            state = reduce(
                lambda x, pulse: pulse.unitary @ x, problem.model.sequence, problem.state
            )
            return {"states": torch.from_numpy(states + state @ state.conj().T)}
        H = Hamiltonian.of(problem, np.arange(len(problem.model.bath)))
        for sector in self._sectors:
            states += sector.weight * self._in_sector(H, sector, durations)
        return {"states": torch.from_numpy(states)}

    def _in_sector(self, H: Hamiltonian, sector: Sector, durations: np.ndarray) -> np.ndarray:
        problem, bath, d = self.problem, self.problem.model.bath, H.dimension
        spins, two_j, shares = sector.spins.tolist(), sector.two_j.tolist(), stretches(problem)
        energies, basis = np.linalg.eigh(H.matrix(spins, two_j, H.system))
        size, inverse = len(basis), basis.conj().T
        start = inverse @ np.kron(problem.state, sector_root(bath, sector.spins, two_j))
        if rotating := problem.model._frame is not None:  # each duration has its own pulses
            products = [basis] * len(shares)
        else:
            pulses = {
                key: inverse @ (unitary @ basis.reshape(d, -1)).reshape(size, size)
                for key, unitary in self._unitaries.items()
            }
            products = [*(pulses[x.unitary.tobytes()] for x in problem.model.sequence), basis]
        found = []
        for part in np.array_split(
            durations, min(start.size * len(durations) // _AT_ONCE + 1, len(durations))
        ):
            vectors, timed = start[:, None], problem.model.timed_sequence(part)
            for share, matrix in zip(shares, products, strict=True):
                interrupt.check()
                vectors = np.exp(-1j * share * np.outer(energies, part))[..., None] * vectors
                vectors = (matrix @ vectors.reshape(size, -1)).reshape(vectors.shape)
                if rotating and (pulse := next(timed, None)) is not None:
                    levels = vectors.reshape(d, size // d, len(part), -1)
                    pulsed = np.einsum("tab,bntr->antr", pulse, levels).reshape(size, -1)
                    vectors = (inverse @ pulsed).reshape(vectors.shape)
            rows = np.moveaxis(vectors.reshape(d, size // d, len(part), -1), 2, 0).reshape(
                len(part), d, -1
            )
            found.append(rows @ rows.conj().mT)
        return np.concatenate(found)
