"""A method that takes no steps, and that this file alone defines, works as the package's own do."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.methods.base import REGISTRY, Method
from spinqsd_tn.methods.knobs import Knob, one_by_one
from spinqsd_tn.methods.plan import DirectSolver, Execution, Plan
from spinqsd_tn.studies import selftest
from tests import reference
from tests.cases import PAULI


@dataclass(frozen=True, repr=False)
class Strongest(Method):
    """The most strongly coupled `spins` by diagonalisation, and none of the others."""

    spins: int | None = None

    @classmethod
    def examples(cls):
        return [cls(5)]

    def plans(self, problem, tol):
        if problem.observables.integrated.any():
            raise ValueError("Strongest takes no Integral.")
        method, bath = self.fill(spins=2), problem.model.bath
        kept = np.argsort(-np.linalg.norm(bath.coupling, axis=(1, 2)))[: method.spins]
        size = problem.model.dimension * np.prod(bath.two_j[kept] + 1.0)
        yield Plan(
            method,
            problem,
            Eigenstates(problem, kept),
            footprint=lambda: Footprint(8 * size**2, 0, 0),
            work=lambda steps: Work(Counts(multiplications=20 * size**3), Counts(calls=1)),
            knobs=[Knob("spins", 1.0, one_by_one(method, "spins", 1, len(bath)))],
            execution=Execution(on_host=True, always_double=True),
        )


class Eigenstates(DirectSolver):
    def __init__(self, problem, kept):
        self.problem, self.kept = problem, kept

    def solve(self, labels, backend, quantities):
        problem, bath, d = self.problem, self.problem.model.bath, self.problem.model.dimension
        H, rho, (L, G) = (
            problem.model.static,
            problem.state @ problem.state.conj().T,
            problem.channels,
        )
        for spin in self.kept:
            J, others = np.array(sq.jmat(bath.j[spin])), np.eye(len(H) // d)
            V = np.tensordot(G[spin].T, L, 1) + np.multiply.outer(bath.field[spin], np.eye(d))
            terms = [reduce(np.kron, [V[b], others, J[b]]) for b in range(3)]
            H = np.kron(H, np.eye(len(J[0]))) + sum(terms)
            warm = expm(bath.exponent[spin] * np.tensordot(bath.axis[spin], J, 1))
            rho = np.kron(rho, warm / warm.trace())
        energies, basis = np.linalg.eigh(H)
        U = basis * np.exp(-1j * np.outer(problem.times - problem.times[0], energies))[:, None]
        whole = U @ (basis.conj().T @ rho @ basis) @ U.conj().mT
        states = whole.reshape(len(U), *2 * (d, len(H) // d)).trace(0, 2, 4)
        return {"states": torch.from_numpy(states[None])}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    """For these tests alone."""
    monkeypatch.setitem(REGISTRY, "Strongest", Strongest)


assert REGISTRY.pop("Strongest") is Strongest

BATH = sq.SpinBath(0.6 * 0.4 ** np.arange(6), np.linspace(1, 2, 6), beta=1)
PROBLEM = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], BATH), [1, 0], np.linspace(0, 3, 7)


@pytest.fixture(scope="module")
def dense():
    return reference.trace(*PROBLEM).states


def test_with_every_spin_it_is_the_dense_evolution(dense):
    assert abs(sq.solve(*PROBLEM, method=Strongest(6)).states - dense).max() < 1e-8


def test_tol_raises_its_knob_as_far_as_is_needed(dense):
    result = sq.solve(*PROBLEM, PAULI, method=Strongest(), tol=3e-3)
    true = max(
        abs(result.expect[k] - np.einsum("ij,tji", x, dense)).max() for k, x in PAULI.items()
    )
    assert 2 < result.method.spins < 6
    assert true < max(x.max() for x in result.error.values()) <= 3e-3


def test_it_is_compared_with_another():
    study = sq.compare(*PROBLEM, PAULI, methods=[Strongest(2), Strongest(3), sq.Exact()])
    coarse, fine, _ = (abs(gap["z"]).max() for gap in study.difference)
    assert coarse / fine == pytest.approx(0.4**-2, rel=0.4)  # as the square of the next coupling


def test_its_result_and_its_checkpoint_load(tmp_path):
    result = sq.solve(*PROBLEM, PAULI, method=Strongest(3), checkpoint=tmp_path / "run.nc")
    loaded = sq.load(tmp_path / "run.nc")
    assert loaded.method == Strongest(3, readout="trace")
    assert loaded.to_xarray().drop_attrs().equals(result.to_xarray().drop_attrs())


def test_selftest_judges_its_examples(monkeypatch, capsys):
    monkeypatch.setattr(selftest, "listed", lambda: {"Strongest": Strongest})
    assert sq.selftest("cpu")
    assert "Strongest(spins=5)" in capsys.readouterr().out
    monkeypatch.setattr(Eigenstates, "solve", lambda *_: {"states": torch.zeros(1, 3, 2, 2) + 0j})
    assert not sq.selftest("cpu")
