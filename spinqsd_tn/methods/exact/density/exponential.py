"""The solver that holds each sector's Lindbladian as a matrix, and exponentiates or inverts it."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np

from spinqsd_tn.methods.exact.density import harmonics, liouvillian
from spinqsd_tn.methods.exact.density.equation import A_CALL, A_MULTIPLICATION, MasterEquation
from spinqsd_tn.methods.exact.density.harmonics import Wave
from spinqsd_tn.methods.exact.density.liouvillian import Liouvillian, unpacked
from spinqsd_tn.methods.exact.density.steady import steady_state
from spinqsd_tn.methods.exact.direct import HostSolver, check_slow_modes
from spinqsd_tn.methods.plan import Curves

_MOST_STATES = 128  # of a sector, beyond which it is not worth finding the entries that are reached
_MOST_ENTRIES = 5200  # of ρ that are reached: a matrix of 200 MB


class LindbladianExponential(HostSolver):
    def __init__(self, equation: MasterEquation) -> None:
        self.equation, self.problem, self._sectors = equation, equation.sectors.problem, []
        for two_j, H, state in equation.matrices():
            lindbladian = Liouvillian.of(H, equation.dissipator, state, equation.drive(two_j))
            self._sectors.append((two_j, lindbladian, lindbladian.vector(state)))
        self.sizes = np.array([lindbladian.size for _, lindbladian, _ in self._sectors], float)
        times = self.problem.times
        self._elapsed = times[: len(times) - self.problem.endless] - times[0]

    @classmethod
    def of(cls, equation: MasterEquation) -> Self | None:
        """None if a matrix would be too large."""
        solver = cls(equation) if equation.largest <= _MOST_STATES else None
        return solver if solver and solver.sizes.max() <= _MOST_ENTRIES else None

    def curves(self, with_spins: bool) -> Curves:
        return self.equation.curves(self._by_sector(with_spins), with_spins)

    def seconds(self) -> float:
        times, n, (_, dissipator, _) = self._elapsed, self.sizes, self.equation
        solves = 2.5 * self.equation.harmonics
        products = self.problem.endless * (n**3 / 2 + 200 * n**2) + solves * (9 * n + 600) * n**2
        calls = 50 + 20 * solves
        if len(times) > 1:
            norm = max(abs(lindbladian.H).sum(0).max() for _, lindbladian, _ in self._sectors)
            digits = math.log2(2 + times[-1] * 4 * (norm + abs(dissipator).max()))
            even = np.ptp(np.diff(times)) < 1e-9 * times[1]
            n, passes = n + len(dissipator), 2 if even else digits / 2 + 14
            products += n**3 * (6 + digits) + n**2 * (400 + len(times) * passes)
            calls += 10 * digits
        return float((products * A_MULTIPLICATION + calls * A_CALL).sum())

    def memory(self) -> float:
        n, length = self.sizes.max() + len(self.equation.dissipator), len(self.problem.times)
        matrices = 6 if len(self._elapsed) > 1 or self.equation.wave or self.problem.settles else 2
        return matrices * n**2 + length * (3 * n + len(self.sizes) * n**0.5)

    def _by_sector(self, with_spins: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        count, sectors = len(self.equation.dissipator), self.equation.sectors
        for two_j, lindbladian, start in self._sectors:
            M, n = lindbladian.matrix(), lindbladian.size
            trace, others = lindbladian.partial_trace(), sectors.read_matrices(two_j, with_spins)
            read = np.vstack([trace, lindbladian.vector(others)])
            # Further rows integrate ρ. They are scaled so that they do not shorten the step.
            scale, states = abs(M).max() or 1.0, np.append(start, np.zeros(count))[None]
            if len(self._elapsed) > 1:
                both = np.zeros((n + count, n + count))
                both[:n, :n], both[n:, :n] = M, scale * trace
                states = liouvillian.evolved(both, states[0], self._elapsed)
            values, integrals = states[:, :n] @ read.T, states[:, n:] / scale
            if self.problem.settles:
                whole = lindbladian.vector(np.eye(len(lindbladian.H)))
                values = np.vstack([values, read @ steady_state(M, start, whole, read)])
                integrals = np.vstack([integrals, integrals[-1]])
            elif self.problem.endless:
                total = self.equation.settled(partial(self._integral, lindbladian, M, start), two_j)
                values = np.vstack([values, 0 * values[0]])
                integrals = np.vstack([integrals, total])
            yield values, integrals

    def _integral(
        self, lindbladian: Liouvillian, M: np.ndarray, start: np.ndarray, wave: Wave | None
    ) -> np.ndarray:
        trace, d = lindbladian.partial_trace(), self.problem.model.dimension
        states = len(lindbladian.H)
        if wave is not None:
            drive = Liouvillian(wave.operator, 0 * lindbladian.dissipator, lindbladian.reached)
            M, start = harmonics.eliminated(M, drive.matrix(), start, wave)
        probe = lindbladian.vector(np.eye(states)) if self.problem.remainder == 1 else None
        total, slow = liouvillian.whole_integral(M, start, probe)
        if probe is not None:
            check_slow_modes(self.problem, unpacked((trace @ slow).reshape(d, d)).reshape(1, -1))
        return unpacked((trace @ total).reshape(d, d))
