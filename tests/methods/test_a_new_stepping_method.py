"""A method that takes steps, and that this file alone defines, works as the package's own do."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.cli import main
from spinqsd_tn.dynamics.costs import Footprint, runge_kutta_work
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.methods.base import REGISTRY, Method
from spinqsd_tn.methods.knobs import Knob, in_proportion
from spinqsd_tn.methods.plan import Plan, Stepping
from spinqsd_tn.studies import selftest
from tests.cases import PAULI, error, small
from tests.released.calls import stopping_after


@dataclass(frozen=True, repr=False)
class Quadrature(Method):
    """A frozen field from unpolarised spins ½. The first is summed exactly, and the sum of the
    others is taken for a Gaussian, in `nodes` even intervals.
    """

    nodes: int | None = None

    def terms(self):
        return ("pulses",)

    def plans(self, problem, tol):
        if len(problem.channels[0]) > 1:
            raise ValueError("Quadrature takes one coupling operator.")
        method = self.fill(dt=problem.duration, nodes=4)
        footprint = Footprint(20.0 * method.nodes, 0, 0)
        yield Plan(
            method,
            problem,
            Stepping(lambda _, backend: Fields(problem, method.nodes, backend), method.dt, None),
            lambda: footprint,
            lambda steps: runge_kutta_work(footprint, steps),
            knobs=[Knob("nodes", 1.5, in_proportion(method, "nodes", 2, math.inf))],
            quantities={"purity": ("sign",)},
        )


class Kets(NamedTuple):
    kets: torch.Tensor  # (sign of the first spin, node, d, r)


class Fields(Stepper):
    def __init__(self, problem, nodes, backend):
        from scipy.stats import norm

        (L,), coupling = problem.channels
        first, *others = np.linalg.norm(coupling[:, 0], axis=1) / 2
        edges = np.linspace(-5, 5, nodes + 1)
        fields = np.add.outer(
            [first, -first], np.linalg.norm(others) * (edges[1:] + edges[:-1]) / 2
        )
        self.H = backend.complex(problem.model.static + np.multiply.outer(fields, L))
        weights = np.diff(norm.cdf(edges)) / 2
        kets = np.multiply.outer(np.sqrt([weights, weights]), problem.state)
        super().__init__(Kets(backend.complex(kets)), backend)

    def step(self, step):
        self.state = Kets(torch.matrix_exp(-1j * step.dt * self.H) @ self.state.kets)

    def apply(self, unitary):
        self.state = Kets(self.backend.complex(unitary) @ self.state.kets)

    def read(self, quantity):
        parts = (self.state.kets @ self.state.kets.mH).sum(1)
        return (
            parts.sum(0)[None] if quantity == "states" else 4 * (parts.abs() ** 2).sum((1, 2))[None]
        )


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    """For these tests alone."""
    monkeypatch.setitem(REGISTRY, "Quadrature", Quadrature)


assert REGISTRY.pop("Quadrature") is Quadrature

BATH = sq.SpinBath.from_tensors([[[0, 0, 0.8]]] + 10_000 * [[[0, 0, 0.01]]], [0, 0, 0], beta=0)
TIMES = np.linspace(0, 2, 9)
PROBLEM = sq.Model(0 * sq.sigmaz(), [sq.sigmaz()], BATH), [1, 1], TIMES, PAULI
ANSWER = {"x": np.cos(0.8 * TIMES) * np.exp(-(TIMES**2) / 2), "y": 0 * TIMES, "z": 0 * TIMES}


def test_it_solves_and_reports_its_diagnostic():
    result = sq.solve(*PROBLEM, method=Quadrature(400))
    assert error(result, ANSWER) < 1e-4
    assert result.method == Quadrature(400, dt=2, readout="trace")
    purity = result.to_xarray().purity
    assert purity.dims == ("time", "sign")
    assert abs(purity.T - (1 + np.exp(-(TIMES**2))) / 2).max() < 1e-4


def test_tol_refines_its_knob_and_judges_a_given_one():
    result = sq.solve(*PROBLEM, method=Quadrature(), tol=1e-3)
    assert 20 < result.method.nodes < 400
    assert error(result, ANSWER) < result.error["x"].max() <= 1e-3
    with pytest.warns(sq.AccuracyWarning, match="limited by truncation"):
        assert sq.solve(*PROBLEM, method=Quadrature(12), tol=1e-3).method.nodes == 12


def test_it_is_compared_with_another():
    study = sq.compare(*PROBLEM, methods=[Quadrature(20), Quadrature(40), sq.Dephasing()])
    coarse, fine, _ = (abs(gap["x"]).max() for gap in study.difference)
    assert coarse / fine == pytest.approx(4, rel=0.1)


def test_its_checkpoint_resumes_and_loads(tmp_path):
    call = {"method": Quadrature(30), "checkpoint": tmp_path / "run.nc"}
    with stopping_after(3), pytest.warns(sq.AccuracyWarning, match="timeout"):
        sq.solve(*PROBLEM, **call)
    with stopping_after() as seen:
        sq.solve(*PROBLEM, **call)
    assert seen[0] == (0, 3)
    loaded, unbroken = sq.load(tmp_path / "run.nc"), sq.solve(*PROBLEM, method=Quadrature(30))
    assert loaded.method == unbroken.method
    assert loaded.to_xarray().drop_attrs().equals(unbroken.to_xarray().drop_attrs())


def test_without_its_module_a_file_is_not_called_damaged(tmp_path, monkeypatch):
    sq.solve(*PROBLEM, method=Quadrature()).save(tmp_path / "run.nc")
    monkeypatch.delitem(REGISTRY, "Quadrature")
    with pytest.raises(ValueError, match=r"method 'Quadrature'.*import"):
        sq.load(tmp_path / "run.nc")


def test_what_it_lacks_is_refused_by_name():
    with pytest.raises(ValueError, match=r"Quadrature.* does not report bath_spins"):
        sq.solve(*PROBLEM, method=Quadrature(), bath_spins=True)
    lossy = sq.Model(sq.sigmaz(), [sq.sigmaz()], BATH, loss=np.eye(2))
    with pytest.raises(ValueError, match=r"Quadrature.* a model with loss.*DirectMPS"):
        sq.solve(lossy, *PROBLEM[1:], method=Quadrature(), tol=0.1)


STUDY = """
[central_spin]
field = "1 T"
nuclei = [{isotope = "13C", hyperfine = "0.01 MHz", count = 400}]
[times]
stop = "3 us"
points = 5
[solve]
method = {name = "Quadrature", nodes = NODES}
"""


def test_a_study_file_names_it_and_checks_its_setting(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY.replace("NODES", "300"))
    main(["run", "study.toml", "-o", "run.nc"])
    result = sq.load("run.nc")
    assert result.method.nodes == 300
    coherence = np.cos(np.pi * 0.01 * result.times) ** 400
    assert abs(2 * abs(result.states[:, 0, 1]) - coherence).max() < 2e-3
    (tmp_path / "study.toml").write_text(STUDY.replace("NODES", "'many'"))
    with pytest.raises(SystemExit, match=r"solve\.method\.nodes: it should be a valid integer"):
        main(["run", "study.toml", "-o", "other.nc"])


def test_selftest_runs_its_examples(monkeypatch, capsys):
    monkeypatch.setattr(selftest, "listed", lambda: {"Quadrature": Quadrature})
    assert sq.selftest("cpu")
    assert "Quadrature()" in capsys.readouterr().out


def test_a_subclass_may_add_a_field_that_its_plan_does_not_know():
    @dataclass(frozen=True, repr=False)
    class Labelled(sq.DirectMPS, listed=False):
        label: str = "mine"

    result = sq.solve(*small(np.inf), method=Labelled(label="yours"))
    assert (result.method.label, result.method.max_bond) == ("yours", 16)
