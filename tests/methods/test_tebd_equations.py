"""An untruncated step by TEBD is the theory's step on a dense vector, however long it is.

The gauge and the frame cancel if nothing is truncated, so the vector is in the laboratory frame.
`test_docs.py` checks them on a truncated chain.
"""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm, sqrtm

import spinqsd_tn as sq
from tests.reference import random_hermitian, random_state, spin_matrices

TIMES = np.array([0, 0.5, 1, 1.1, 1.6, 2, 2.5, 2.8])  # a step each. 0.1 gives 0.5 no slope
PULSE_TIME = 2


def coherent(directions, j):
    """The product of the states of Eq. (42), up to a phase."""
    along = [np.tensordot(n, spin_matrices(x), 1) for n, x in zip(directions, j, strict=True)]
    return reduce(np.kron, [np.linalg.eigh(x)[1][:, -1] for x in along])


def dense_trajectory(H, L, loss, pulse, bath, sites, state, m, n, linear):
    """Yields the terms of Eq. (3) after each step."""
    G, b, j = bath.coupling, bath.field, bath.j
    one = np.eye(len(state))

    def hamiltonian(spin):  # of Eq. (47), on system ⊗ bath. Eq. (45) leaves it as it is
        J = [
            spin_matrices(x) if k == spin else [np.eye(int(2 * x + 1))] * 3 for k, x in enumerate(j)
        ]
        system = np.tensordot(G[spin].T, L, 1) + b[spin][:, None, None] * one
        return sum(reduce(np.kron, factors) for factors in zip(system, *J, strict=True))

    def propagator(t, tau):  # Eq. (48)
        x = np.sqrt(3) / 6
        K1, K2 = (H(t + (0.5 + sign * x) * tau) - 0.5j * loss for sign in (-1, 1))
        first, second = (0.25 + x) * K1 + (0.25 - x) * K2, (0.25 - x) * K1 + (0.25 + x) * K2
        return np.kron(expm(-1j * tau * second) @ expm(-1j * tau * first), np.eye(size))

    def moved(n, mean, change, dt):  # Eq. (17)
        for f in mean - change / 3, mean + change / 3:
            generator = np.cross((b + f[:-1] @ G)[:, None], np.eye(3))
            n = np.einsum("na,nab->nb", n, expm(generator * dt / 2))
        return n

    def read(Psi, n):  # ψψ†, traced over the ancilla
        psi = coherent(n, j).conj() @ Psi.reshape(len(state), size, -1)
        return psi @ psi.conj().T

    def signal(rho):
        return np.einsum("aij,ji->a", [*L, loss], rho / rho.trace()).real * (not linear)

    size, local = len(coherent(m, j)), [sum(map(hamiltonian, spins)) for spins in sites]
    Psi = np.kron(sqrtm(state), coherent(m, j)[:, None])
    start = read(Psi, n)
    f, change, last_dt, decay = signal(start), 0, 0, 0
    for t, dt in zip(TIMES, np.diff(TIMES), strict=False):
        sloped = last_dt >= dt / 4
        predicted = change * dt / last_dt if sloped else 0 * f  # Eq. (19)
        gates = [expm(-0.5j * dt * h) for h in local]
        for U in propagator(t, dt / 2), *gates, *gates[::-1], propagator(t + dt / 2, dt / 2):
            Psi = U @ Psi  # Eqs. (46) and (47)
        rho = read(Psi, moved(n, f + predicted / 2, predicted, dt))
        change = signal(rho) - f
        mean = f + change / 2 - sloped * dt / (6 * (dt + last_dt)) * (change - predicted)  # (20)
        n, decay, last_dt = moved(n, mean, change, dt), decay + dt * mean[-1], dt
        if np.isclose(t + dt, PULSE_TIME):
            Psi, rho, last_dt = np.kron(pulse, np.eye(size)) @ Psi, pulse @ rho @ pulse.conj().T, 0
        f, w = signal(rho), (rho.trace() / start.trace()).real if linear else np.exp(-decay)
        yield w * rho / rho.trace(), w * (j + 1)[:, None] * n


@pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")  # coarse on purpose
@pytest.mark.parametrize(
    ("commute", "readout", "per_site", "sites"),
    [
        (True, "nonlinear", 1, [[1], [2], [0]]),
        (False, "nonlinear", 1, [[1], [2], [0]]),
        (False, "nonlinear", 2, [[1], [2, 0]]),
        (False, "linear", 1, [[1], [2], [0]]),
    ],
    ids=["one sweep", "two sweeps", "a shared site", "linear"],
)
def test_long_untruncated_steps_are_those_of_the_theory(commute, readout, per_site, sites):
    rng = np.random.default_rng(1)
    H0, H1, first, second, root, kick = (random_hermitian(rng, 3) for _ in range(6))
    L = np.array([first, first @ first if commute else second])
    loss, pulse, state = 0.3 * root @ root, expm(2j * kick), random_state(1, 3, rank=3)
    fields = [[0, 5, 6], [0.6, 0, 0.8], [2, -1, 2]]  # the sites are in rising order of these
    bath = sq.SpinBath.from_tensors(
        0.5 * rng.normal(size=(3, 2, 3)), fields, [0.5, 1, 0.5], beta=0.3
    )
    model = sq.Model([H0, [H1, np.cos]], L, bath, loss=loss, pulses=[(PULSE_TIME, pulse)])
    method = sq.HierarchyMPS(
        36, dt=0.5, readout=readout, integrator="tebd", spins_per_site=per_site, level_weight=0.5
    )
    result = sq.solve(
        model, state, TIMES, method=method, ntraj=1, seed=3, keep_runs=True, bath_spins=True
    )
    directions = result.runs_initial_spins[0], result.runs_labels[0]
    steps = dense_trajectory(
        lambda t: H0 + np.cos(t) * H1,
        L,
        loss,
        pulse,
        bath,
        sites,
        state,
        *directions,
        readout == "linear",
    )
    states, spins = zip(*steps, strict=True)
    np.testing.assert_allclose(result.states[1:], states, rtol=0, atol=1e-12)
    np.testing.assert_allclose(result.bath_spins[1:], spins, rtol=0, atol=1e-12)
