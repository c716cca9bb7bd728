"""On random models, what goes beyond one curve is within `tol` of a dense solution."""

from functools import reduce

import numpy as np
import pytest

import spinqsd_tn as sq
from tests import reference
from tests.methods import lindblad
from tests.methods.test_bath_observables import dense, observables
from tests.methods.test_starts import cooled, ket
from tests.packages import qutip
from tests.reference import random_model, random_state

TIMES = np.linspace(0, 1.5, 4)
TRACES = [sq.Exact(), sq.DirectMPS(thermal="purify")]
SAMPLED = [
    sq.Exact(typical=True),
    sq.DirectMPS(thermal="sample"),
    sq.HierarchyMPS(),
    sq.HierarchyMPS(readout="controlled"),
    sq.Hierarchy(),
]


def model_of(seed, **terms):
    rng = np.random.default_rng([seed, 9])
    j, (drive, pulses, loss) = rng.choice([0.5, 1], rng.integers(2, 4)), rng.random(3) < 0.4
    more = {"drive": drive, "pulses": pulses, "loss": loss, "g": rng.uniform(0.1, 0.5)}
    return random_model(seed, d=2, j=j, channels=rng.integers(1, 3), **more | terms)


def gaps(result, expected):
    """The true errors and the stated ones, of the observables or else of ρ."""
    return abs(
        (np.array(result.expect) if result.expect else result.states) - expected
    ), result.error


def bath_observables(number, **call):
    model = model_of(number, driven_bath=number % 2)
    problem = model, random_state(number, 2, 1 + number % 3 // 2), TIMES
    return gaps(sq.solve(*problem, observables(model), **call), dense(*problem))


def driven_bath(number, **call):
    problem = model_of(number, driven_bath=True), random_state(number, 2), TIMES
    return gaps(sq.solve(*problem, **call), reference.trace(*problem).states)


def given_states(number, **call):
    base, rng, states = model_of(number), np.random.default_rng(number), []
    for k, j in enumerate(base.bath.j):
        kets = np.array([ket(n, j) for n in rng.normal(size=(4, 3))])
        anything = random_state(number + k, round(2 * j + 1), 1 + number % 2)
        states.append(anything if call["method"] in TRACES else kets.T @ kets.conj())
    bath = sq.SpinBath.from_tensors(base.bath.coupling, base.bath.field, base.bath.j, states=states)
    model, state = base.changed(bath=bath), random_state(number, 2)
    start = reduce(np.kron, map(reference._root, [state, *states]))
    return gaps(sq.solve(model, state, TIMES, **call), reference.evolve(model, start, TIMES).states)


def thermal_state(number, **call):
    model, beta = model_of(number, driven_bath=number % 2, pulses=True), 0.3 * 1.5 ** (number % 9)
    expected = reference.evolve(model, cooled(model, beta), TIMES).states
    return gaps(sq.solve(model, sq.ThermalState(beta), TIMES, **call), expected)


def steady_state(number, **call):
    model = lindblad.open_model(number, j=(0.5, 0.5), g=0.8)
    expected = qutip.steadystate(lindblad.Whole(model).liouvillian(0)).ptrace(0).full()
    true, stated = gaps(sq.solve(model, [1, 0], [0, np.inf], **call), expected)
    return true[-1], stated[-1]


def dynamical_map(number, **call):
    model, kets = model_of(number), np.array([[1, 0], [0, 1], [1, 1], [1, 1j]])
    data = sq.dynamical_map(model, TIMES, **call)
    inputs = np.array([np.outer(x, x.conj()).ravel("F") / np.vdot(x, x) for x in kets])
    outputs = np.array([reference.trace(model, x, TIMES).states.mT.reshape(-1, 4) for x in kets])
    expected = outputs.transpose(1, 2, 0) @ np.linalg.inv(inputs.T)
    return abs(data.superoperator.values - expected), data.error.values


CASES = [
    *(
        (f, x)
        for f in (bath_observables, driven_bath, given_states, dynamical_map)
        for x in TRACES + SAMPLED
    ),
    *((thermal_state, x) for x in TRACES),
    *((steady_state, x) for x in (sq.Exact(), sq.Exact(dt=0.5))),
]
LONG = [(steady_state, x) for x in (sq.DirectMPS(), sq.HierarchyMPS())]  # half a minute each


def tol_of(question, method):
    if method in SAMPLED or (question is steady_state and not isinstance(method, sq.Exact)):
        return 0.1 if question is bath_observables else 0.05
    return 1e-3


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(k, marks=pytest.mark.thorough) for k in range(2, 21))]
)
@pytest.mark.parametrize(
    ("question", "method"),
    [*CASES, *(pytest.param(*x, marks=pytest.mark.thorough) for x in LONG)],
    ids=lambda x: getattr(x, "__name__", repr(x)),
)
def test_the_answer_is_within_tol(question, method, seed):
    tol = tol_of(question, method)
    true, stated = question(seed, method=method, tol=tol, seed=seed)
    assert true.max() <= tol and np.max(stated) <= tol
