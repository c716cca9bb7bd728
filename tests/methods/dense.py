"""The algorithms of `Exact` one by one, models with symmetries, and their dense evolution."""

from functools import reduce

import numpy as np
from scipy.linalg import expm, solve_sylvester

import spinqsd_tn as sq
from spinqsd_tn.methods.exact.density.equation import MasterEquation
from spinqsd_tn.methods.exact.density.exponential import LindbladianExponential
from spinqsd_tn.methods.exact.density.resolvent import Resolvent
from spinqsd_tn.methods.exact.density.series import by_density_series
from spinqsd_tn.methods.exact.diagonalisation.separable import SeparableRadicals
from spinqsd_tn.methods.exact.diagonalisation.solver import Diagonalisation
from spinqsd_tn.methods.exact.direct import direct_plan
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.vectors.planning import by_long_series
from spinqsd_tn.methods.exact.vectors.sampled import by_sampled_sectors
from tests.reference import spin_matrices


def direct(solver_of):
    return lambda method, problem: direct_plan(method.changed(dt=np.inf), solver_of(problem))


ALGORITHMS = {
    "diagonalised": direct(Diagonalisation.of),
    "apart": direct(SeparableRadicals.of),
    "series": lambda method, x: by_long_series(method, x, method.typical),
    "sampled": lambda method, x: by_sampled_sectors(method, Sectors.finest(x)),
    "exponential": direct(lambda x: LindbladianExponential.of(MasterEquation.of(x))),
    "resolvent": direct(lambda x: Resolvent.of(MasterEquation.of(x), None)),
    "density series": by_density_series,
}
S = spin_matrices(0.5)
S1, S2 = np.kron(S, np.eye(2)), np.kron(np.eye(2), S)
SINGLET = np.array([0, 1, -1, 0]) / np.sqrt(2)
P_S = np.outer(SINGLET, SINGLET)


def use(monkeypatch, name):
    monkeypatch.setattr(sq.Exact, "plans", lambda method, x, tol: [ALGORITHMS[name](method, x)])


def pair(first, second, field=0.7, exchange=0.0, rates=(0.3, 0.3), polarization=(0, 0, 0), **more):
    """Two electrons. A nucleus is (j, a), where a is a number or a tensor."""
    coupling = np.zeros((len(first) + len(second), 6, 3))
    for k, (_, a) in enumerate(first + second):
        coupling[k, 3 * (k >= len(first)) :][:3] = a if np.ndim(a) else a * np.eye(3)
    j = [j for j, _ in first + second]
    bath = sq.SpinBath.from_tensors(coupling, [0, 0, -0.05], j, polarization=polarization)
    H = field * (S1[2] + S2[2]) + exchange * (S1 @ S2).sum(0)
    loss = rates[0] * P_S + rates[1] * (np.eye(4) - P_S)
    return sq.Model(H, [*S1, *S2], bath, loss=loss, **more)


def evolved(model, state, times):
    """ρ and ∫ρ dt of the system, each (T, d, d), and ⟨J⟩ (T, N, 3). Every level must decay."""
    bath, d = model.bath, model.dimension
    spins = [spin_matrices(j) for j in bath.j]
    units = [np.eye(len(J[0])) for J in spins]
    whole = [
        [reduce(np.kron, [*units[:k], x, *units[k + 1 :]]) for x in J] for k, J in enumerate(spins)
    ]
    size = len(whole[0][0])
    A = np.kron(model.static - 0.5j * model.loss, np.eye(size))
    for G, field, J in zip(bath.coupling, bath.field, whole, strict=True):
        for b in range(3):
            A = A + np.kron(np.tensordot(G[:, b], model.L, 1) + field[b] * np.eye(d), J[b])
    warm = [expm(min(h, 50) * (J.T @ e).T) for h, e, J in zip(bath.exponent, bath.axis, spins)]  # noqa: B905
    state = np.outer(state, np.conj(state)) if np.ndim(state) == 1 else state
    rho = reduce(np.kron, [state, *warm])
    rho, total, now, found = rho / rho.trace(), 0, times[0], []
    events = [(t, 0, U) for t, U in model.pulses] + [(t, 1, None) for t in times]
    for t, _, U in sorted(events, key=lambda event: event[:2]):
        step = expm(-1j * A * (t - now)) if t < np.inf else 0 * A
        new = step @ rho @ step.conj().T
        rho, now, total = new, t, total + solve_sylvester(A, -A.conj().T, 1j * (new - rho))
        if U is None:
            found.append([rho, total])
        else:
            rho = np.kron(U, np.eye(size)) @ rho @ np.kron(U, np.eye(size)).conj().T
    legs = np.array(found).reshape(len(times), 2, d, size, d, size)
    states, integrals = np.einsum("tkibjb->ktij", legs)
    return states, integrals, np.einsum("nacb,tibic->tna", np.array(whole), legs[:, 0]).real
