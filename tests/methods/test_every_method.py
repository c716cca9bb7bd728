"""What holds for every method of the registry: terms, checkpoints and workers."""

import copy
import inspect
from functools import cache

import cloudpickle
import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.dynamics.stepper import Step, restore, save
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import REGISTRY
from spinqsd_tn.model.bath_drives import MODULATED
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.record import Record
from tests import reference
from tests.cases import METHODS
from tests.methods.lindblad import mesolve

pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
GAUSSIAN = [REGISTRY["GaussianDephasing"](), REGISTRY["GaussianMPS"]()]
STATE, TIMES = np.array([[0.64, -0.48j], [0.48j, 0.36]]), np.array([0, 0.5, 1])
WEAK = 0.03  # so that every truncation, and the Gaussian bath, is good to 1e-3


def model_with(term, dephasing):
    """Each term changes ρ by more than 0.02. The bath's own terms act through its mean field."""
    H, other = (Z, Z) if dephasing else (Z + 0.5 * X, Y)
    coupling, field = np.full((2, 1, 3), WEAK), np.array([[0.0, 0, 0], [0, 0, 0]])
    bath, keywords = {"j": [0.5, 1], "polarization": [0, 0, 1]}, {}
    match term:
        case "H":
            H = 1.5 * H
        case "drives":
            H = [H, [other, lambda t: np.cos(2 * t)]]
        case "L":
            coupling = -coupling
        case "bath":
            field[:, 0] = 6
        case "bath_drives":
            keywords = {"bath_drives": [[[6.0, 0, 0], lambda t: 1 + t]]}
        case "pulses":
            keywords = {"pulses": [(0.3, X)]}
        case "breakpoints":  # a burst that is too short to be found without them
            edges = 0.3 + 1e-7 * np.array([1, 2])
            H = [H, [other, lambda t: 4e6 * (edges[0] < t < edges[1])]]
            keywords = {"breakpoints": edges}
        case "loss":
            keywords = {"loss": np.diag([0.5, 0.1])}
        case "c_ops":
            keywords = {"c_ops": [0.7 * Z]}
        case "Kraus operators":
            keywords = {"pulses": [(0.3, [np.diag([0.9, 0.5])])]}
        case "sequence":
            keywords = {"sequence": [(0.3, X)]}
        case "quadrupole":
            bath["quadrupole"] = np.diag([5.0, -5, 0])
        case "pairs":
            bath["pairs"] = [(0, 1, np.diag([9.0, -9, 0]))]
    return sq.Model(H, [Z], sq.SpinBath.from_tensors(coupling, field, **bath), **keywords)


@cache
def dense(term, dephasing, readout, s):
    model = model_with(term, dephasing)
    if term == "sequence":
        return reference.echoes(model, STATE, TIMES)
    if readout == "trace":
        return reference.trace(model, STATE, TIMES).states
    labels = model.bath.labels(1, np.arange(2))
    if readout in ("conditional", "controlled"):
        own = s, reference.damping(model, STATE, TIMES) if readout == "controlled" else None
        labels = labels.weakly_measured(s, model.bath.two_j)
        pairs = zip(*map(reference.unit_vectors, (labels.spinors, labels.initial)), strict=True)
        runs = [reference.conditional(model, STATE, TIMES, *x, *own).states for x in pairs]
        return np.mean(runs, 0)
    return reference.trajectories(model, STATE, TIMES, labels, readout).states.mean(0)


def only_dephases(method):
    return "Dephasing" in type(method).__name__ or isinstance(method, sq.Clusters)


TERMS = [
    *inspect.signature(sq.Model).parameters,
    "drives",
    "Kraus operators",
    "quadrupole",
    "pairs",
]


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("method", [*METHODS, sq.DirectMPS(interpolate=True), *GAUSSIAN], ids=repr)
def test_each_term_changes_the_answer_correctly_or_is_refused_by_name(method, term):
    dephasing, readout = only_dephases(method), method.readout or method.READOUTS[0]
    problem = model_with(term, dephasing), STATE, TIMES
    call = {"method": method.fill(dt=0.05), "ntraj": 2, "seed": 1}
    name = MODULATED if term == "bath_drives" else term
    if name in Problem.parse(*problem).terms and name not in method.terms():
        named = "(pulses|Kraus operators)" if term == "Kraus operators" else name
        named = f"(drives|{name})" if term == "bath_drives" else named
        with pytest.raises(ValueError, match=f"does not support a model with {named}"):
            sq.solve(*problem, **call)
        return
    if term in ("c_ops", "Kraus operators"):
        found, expected = sq.solve(*problem, **call | {"ntraj": 64}), mesolve(*problem)[0]
        assert (abs(found.states - expected) <= 3 * found._stderr("states") + 2e-3).all()
        assert abs(expected - dense(None, dephasing, "trace", None)).max() > 0.2
        return
    result = sq.solve(*problem, **call)
    s = result.method.last_level.level_weight if readout.startswith("con") else None
    expected = dense(term, dephasing, readout, s)
    assert abs(expected - dense(None, dephasing, readout, s)).max() > 0.02
    assert abs(result.states - expected).max() < 2e-3


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_tails_of_a_burst_may_underflow(method, dtype, monkeypatch):
    """Nothing else acts, so the size of H passes through the subnormal numbers."""
    monkeypatch.setenv("SPINQSD_KERNELS", "torch")

    def burst(t):
        return np.exp(-((t / 0.03) ** 2)) / (0.03 * np.sqrt(np.pi))

    model = sq.Model([0 * Z, [Z, burst]], [Z, 0, 0], sq.SpinBath([0], 0, beta=0))
    call = {"method": method.fill(dt=0.01), "ntraj": 1, "seed": 1, "dtype": dtype}
    result = sq.solve(model, [1, 1], [0, 0.9], [X], **call)
    assert result.expect[0][1] == pytest.approx(np.cos(1), abs=1e-3)


@pytest.mark.parametrize("term", TERMS)
def test_each_term_tells_two_problems_apart(term):
    first, second = (Problem.parse(model_with(x, False), STATE, TIMES) for x in (term, None))
    assert Record.digest([first]) != Record.digest([second])


@pytest.mark.parametrize("owner", ["model", "bath"])
@pytest.mark.parametrize("method", [None, *METHODS], ids=repr)
def test_a_term_that_no_method_knows_is_refused_by_all(method, owner):
    model = copy.deepcopy(model_with(None, True))
    (model if owner == "model" else model.bath)._freeze(novelty=np.eye(2))
    with pytest.raises(ValueError, match=r"does not support a model with novelty\. None does"):
        sq.solve(model, STATE, TIMES, method=method, ntraj=2)


@pytest.mark.parametrize("term", ["H", "drives"])
@pytest.mark.parametrize("method", [*METHODS, *GAUSSIAN], ids=repr)
def test_a_plan_can_be_sent_to_a_worker(method, term):
    plan = method.resolve(Problem.parse(model_with(term, only_dephases(method)), STATE, TIMES))
    assert cloudpickle.loads(cloudpickle.dumps(plan)).cost(10) == plan.cost(10)


@pytest.mark.parametrize("method", [*METHODS, *GAUSSIAN], ids=repr)
def test_a_restored_batch_goes_on_as_the_first(method, kernels):
    """The steps are uneven, and truncated, so that all that is carried along matters."""
    model = reference.random_model(1, j=[1] + 6 * [0.5], d=2, g=0.15, loss=True)
    if only_dephases(method):
        model = sq.Model([Z, [Z, np.cos]], [Z, 0], model.bath)
    plan = method.fill(dt=0.15).resolve(Problem.parse(model, [1, 1j], [0, 1]))
    compiled = plan.execution.compiles and kernels == "compiled"
    labels, backend = (
        plan.labels(1, np.arange(3)),
        Backend(torch.device("cpu"), torch.cdouble, compiled),
    )
    first, restored = plan.solver.start(labels, backend), plan.solver.start(labels, backend)
    for t in (0, 0.1, 0.2):
        first.step(Step(t, 0.1))
    restore(restored, {name: x.copy() for name, x in save(first).items()})
    readings = []
    for stepper in first, restored:
        stepper.step(Step(0.3, 0.15))
        stepper.apply(X)
        stepper.step(Step(0.45, 0.1))
        readings.append([stepper.read(name) for name in ("states", *plan.quantities)])
    torch.testing.assert_close(*readings, rtol=0, atol=1e-9, equal_nan=True)
