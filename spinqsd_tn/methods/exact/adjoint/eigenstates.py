"""The gradient under a constant H in its eigenbasis, at a cost that no time adds to: Eq. (67).

No eigenvector is differentiated. Where two levels meet, their divided difference becomes a
derivative. With H − iκ/2 = V E V⁻¹, a state is held as V⁻¹ ρ V⁻†, and an operator as V† O V.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.exact.adjoint.sector import TrackedSector, conjugated, on_system
from spinqsd_tn.methods.experiments import Stretch
from spinqsd_tn.model.tracking import tensor_of

_WORST_CONDITION = 1e3  # of V, whose square multiplies the round-off
_CLOSE = 1e-4  # radians between two levels. Their derivative then errs by 1e-9, and else by 1e-12
_SLOW, _TERMS = 0.1, 10  # an exponent up to which so many terms of a series give an integral
_DECAYED = 40  # k t, beyond which round-off hides what is left
_STABLE = 1e-12  # a rate of decay over the fastest, below which it is round-off


class Eigenstates:
    def __init__(self, sector: TrackedSector, terms: list, energies: Tensor, basis: Tensor) -> None:
        self.sector, self._terms, self.energies, self.basis = sector, terms, energies, basis
        self.inverse = torch.linalg.inv(basis) if energies.imag.any() else basis.mH
        self._gaps = energies - energies[:, None]  # E_a − E_b at [b, a]
        self._z = -1j * (energies[:, None] - energies.conj())  # with which ρ[a, c] grows

    @classmethod
    def of(cls, sector: TrackedSector) -> Self | None:
        """None near a point where H cannot be diagonalised."""
        model, n = sector.sectors.problem.model, sector.size
        loss = tensor_of(0 * model.static if model.loss is None else model.loss)
        terms = sector.with_system(tensor_of(model.static) - 0.5j * loss)
        with torch.no_grad():
            one = torch.eye(n, dtype=loss.dtype, device=sector.device).view(model.dimension, -1, n)
            H, rates = sector.applied(terms, one).flatten(0, 1).cpu(), torch.linalg.eigvalsh(loss)
            if rates[-1] - rates[0] <= 1e-14 * rates[-1] + 1e-90:
                energies, basis = torch.linalg.eigh((H + H.mH) / 2)
                return cls(sector, terms, energies - 0.5j * rates[0], basis)
            found = cls(sector, terms, *torch.linalg.eig(H))
        return found if found.inverse.norm(dim=1).max() < _WORST_CONDITION else None

    def cost(self, start: Tensor, runs: Iterator[list[Stretch]], endless: bool) -> Tensor:
        """For the columns `start`, as `Adjoint` defines it."""
        shape, start = (*start.shape[:2], self.sector.size), start.cpu().flatten(0, 1)
        first = start.detach() @ start.detach().mH
        total, by_state, by_H = torch.zeros(()), torch.zeros_like(first), torch.zeros_like(first)
        for stretches in runs:
            if endless:
                stretches = [*stretches[:-1], self._to_the_end(stretches[-1])]
            pulsed, states, rho = [], [], first.view(shape)
            for stretch in stretches:
                for kraus in stretch.pulses:
                    pulsed.append(rho)
                    rho = conjugated(kraus.detach(), rho)
                states.append(self.inverse @ rho.flatten(0, 1) @ self.inverse.mH)
                if stretch is not stretches[-1]:
                    right = self.basis * self._phases(np.ptp(stretch.times))
                    rho = (right @ states[-1] @ right.mH).view(shape)
            costate = torch.zeros_like(first)  # the operator Λ whose mean is the rest of the cost
            for stretch in stretches[::-1]:
                costate, change = self._back_through(stretch, states.pop(), costate)
                by_H += change
                for kraus in stretch.pulses[::-1]:
                    before, after = pulsed.pop(), costate.view(shape)
                    if kraus.requires_grad:
                        total = total + (after.conj() * conjugated(kraus, before)).sum().real
                    costate = conjugated(kraus.detach().mH, after).flatten(0, 1)
            by_state += costate
        columns = (self.basis @ by_H @ self.inverse).view(shape).to(self.sector.device)
        trace = self.sector.applied(self._terms, columns).flatten(0, 1).trace().cpu()
        return total + 2 * trace.real + (start.conj() * (by_state @ start)).sum().real

    def _back_through(self, stretch: Stretch, rho: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
        """Λ at its start, and the K for which its cost changes by 2 Re tr(V⁻¹ δH V K)."""
        times, (at, during) = stretch.times - stretch.times[0], stretch.objective
        costate, slope, left, left_slope = (torch.zeros_like(rho) for _ in range(4))
        # An integral is the sum of those from the start to each time, with these operators.
        upto = -np.diff(during, axis=0, prepend=0, append=0) if len(during) else 0 * at
        parts = [(self._whole(x), weights) for x, weights in _combinations(np.array([at, upto]))]
        if later.any():
            parts.append((self.basis.mH @ later @ self.basis, np.outer([1, 0], times == times[-1])))
        for operator, weights in parts:
            f, df = self._functions(times, *weights)
            costate += operator * f.T
            slope += operator * df.T
            left += (rho * f) @ operator
            left_slope += (rho * df) @ operator
        rate = -2 * float(self.energies.imag.max())
        close = self._gaps.abs() * min(times[-1], _DECAYED / rate if rate > 0 else np.inf) <= _CLOSE
        apart = (rho @ costate - left) / torch.where(close, 1, self._gaps)
        change = torch.where(close, -0.5j * (rho @ slope + left_slope), apart)
        return self.inverse.mH @ costate @ self.inverse, change

    def _functions(self, times: np.ndarray, at: np.ndarray, upto: np.ndarray) -> Sequence[Tensor]:
        """f(z) = Σ at_k exp(z t_k) + upto_k ∫ exp(zt) dt up to t_k, and its derivative."""

        def summed(weights: np.ndarray) -> Tensor:
            phases = self._phases(times[weights != 0, None]).T
            return (phases * tensor_of(weights[weights != 0])) @ phases.mH

        f, df, z = summed(at), summed(at * times), self._z
        if upto.any():
            slow = z.abs() * times[-1] < _SLOW
            safe = torch.where(slow, 1, z)
            g = (summed(upto) - upto.sum()) / safe
            dg = (summed(upto * times) - g) / safe
            moments = [upto @ times**k / math.factorial(k) for k in range(1, _TERMS + 2)]
            g[slow] = sum(moments[k] * z[slow] ** k for k in range(_TERMS))
            dg[slow] = sum((k + 1) * moments[k + 1] * z[slow] ** k for k in range(_TERMS))
            f, df = f + g, df + dg
        return f, df

    def _phases(self, times: np.ndarray) -> Tensor:
        return torch.exp(-1j * tensor_of(times) * self.energies)

    def _whole(self, operator: np.ndarray) -> Tensor:
        columns = self.basis.reshape(len(operator), -1, len(self.basis))
        return self.basis.mH @ on_system(tensor_of(operator), columns).flatten(0, 1)

    def _to_the_end(self, stretch: Stretch) -> Stretch:
        """With its last time where all has decayed that ever does."""
        rates = -2 * self.energies.imag.numpy()
        slowest = rates[rates > _STABLE * abs(self.energies.numpy()).max()].min(initial=np.inf)
        end = max(stretch.times[-1], stretch.times[0] + _DECAYED / slowest)
        return stretch._replace(times=np.append(stretch.times[:-1], end))


def _combinations(operators: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The fewest matrices of which Hermitian operators (..., d, d) are sums, with the weights."""
    flat = operators.reshape(-1, operators.shape[-1] ** 2)
    weights, sizes, rows = np.linalg.svd(flat.view(float), full_matrices=False)
    for k in np.flatnonzero(sizes > 1e-15 * sizes[0]):
        matrix = (sizes[k] * rows[k]).view(complex).reshape(operators.shape[-2:])
        yield matrix, weights[:, k].reshape(operators.shape[:-2])
