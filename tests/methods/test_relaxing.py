"""The solvers for the density matrix that take no steps."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import simpson

import spinqsd_tn as sq
from spinqsd_tn.methods.exact.density.doubling import Doubling
from spinqsd_tn.methods.exact.density.equation import MasterEquation
from spinqsd_tn.methods.exact.density.exponential import LindbladianExponential
from spinqsd_tn.methods.exact.density.harmonics import Wave
from spinqsd_tn.methods.exact.density.resolvent import Resolvent, StalledError
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.systems import Nucleus, RadicalPair
from tests.methods.dense import use
from tests.methods.lindblad import mesolve, open_model
from tests.reference import random_state

X, Z, UP, LOWER = sq.sigmax(), sq.sigmaz(), np.diag([1.0, 0]), np.eye(2, k=-1)
NO_BATH, WHOLE = ([0, 0, 0], sq.SpinBath([], [])), [0, np.inf]


def solvers(*problem):
    equation = MasterEquation.of(Problem.parse(*problem))
    matrix = LindbladianExponential.of(equation)
    return matrix, Resolvent.of(equation, if_stalled=matrix)


@pytest.mark.parametrize("times", [[1, 1.001, 1.3, 2.7], np.linspace(0.1, 2.2, 8)])
@pytest.mark.parametrize("equal", [False, True])
def test_the_exponential_and_the_series_solve_the_master_equation(times, equal, monkeypatch):
    model = open_model(1, d=3, j=[0.5, 1], loss=True)
    if equal:  # with sectors, and a conserved Jz
        bath = sq.SpinBath([0.4, 0.4, 0.7], 1, beta=0.5)
        model = sq.Model(Z, sq.jmat(0.5), bath, c_ops=[LOWER, 0.3 * X], loss=0.2 * UP)
    problem = model, [1, 0] if equal else random_state(1, 3, 2), times
    states, spins = mesolve(*problem)
    for algorithm in "exponential", "density series":
        use(monkeypatch, algorithm)
        found = sq.solve(*problem, [sq.Integral(model.loss)], method=sq.Exact(), bath_spins=True)
        assert max(abs(found.states - states).max(), abs(found.bath_spins - spins).max()) < 1e-7
        assert found.expect[0] == approx(1 - found.unreacted, abs=1e-12)


def test_a_conserved_jz_leaves_the_entries_of_its_blocks():
    nuclei = [Nucleus("1H", "1 mT")], [Nucleus("1H", "2 mT")]
    pair = RadicalPair(*nuclei, field="1 mT", random_field_rate="1 /us")
    # Nor does any entry arise between states in which one radical's Jz differs by 2.
    assert solvers(pair.model, pair.singlet, [0, 1])[0].sizes.tolist() == [1 + 16 + 34 + 16 + 1]


def test_a_defective_lindbladian_loses_no_digits():
    """A cascade at equal rates has t exp(−t), and so no basis of eigenvectors."""
    model = sq.Model(0 * Z, *NO_BATH, c_ops=[LOWER], loss=np.diag([0, 1]))
    problem, t = (model, [1, 0], [0, 0.3, 4, 30, np.inf]), np.array([0, 0.3, 4, 30])
    found = sq.solve(*problem, [np.eye(2) - UP, sq.Integral(model.loss)], method=sq.Exact()).expect
    assert found[0] == approx([*t * np.exp(-t), 0], abs=1e-14)
    assert found[1] == approx([*1 - (1 + t) * np.exp(-t), 1], abs=1e-13)


@pytest.mark.parametrize(
    "keys",
    [
        {"escape_rate": "1 /us", "t1": "1 us", "t2": "0.1 us"},
        {"escape_rate": "0.01 /us", "field": "0.1 0 3 T", "random_field_rate": "0.1 /us"},
        {"singlet_triplet_dephasing": "10 /us"},
        {"triplet_rate": "3 /us", "rf_field": "0 20 0 uT", "rf_frequency": "2 MHz", "rf_phase": 1},
    ],
)
def test_the_iteration_agrees_with_the_matrix(keys):
    keys = {"field": "30 0 40 uT", "singlet_rate": "10 /us", "t2": "5 us"} | keys
    pair = RadicalPair([Nucleus("1H", "-0.1 0.2 1 mT")], [Nucleus("1H", "0.4 mT")], **keys)
    dense, iterated = solvers(pair.model, [1, 2j, 0, 1], [3, np.inf], pair.yields)
    iterated.if_stalled = None
    ours, theirs = iterated.curves(True), dense.curves(True)
    for name in "states", "integrals", "bath_spins":
        assert abs(ours[name] - theirs[name]).max() < 1e-8


def radio_pair(**keys):
    nuclei = [Nucleus("1H", "-0.1 0.2 1 mT")], 2 * [Nucleus("1H", "0.4 mT")]
    rates = {"singlet_rate": "60 /us", "escape_rate": "40 /us"}
    radio = {"rf_field": "0 1 0.2 mT", "rf_frequency": "20 MHz", "rf_phase": 1}
    return RadicalPair(
        *nuclei, **{"field": "0.3 0 0.4 mT", "exchange": "2 MHz"} | rates | radio | keys
    )


def test_a_yield_in_a_radio_field_needs_no_steps_without_relaxation():
    pair = radio_pair()
    times = np.linspace(3, 403, 801)
    singlet = sq.solve(pair.model, pair.singlet, times, pair.e_ops, method=sq.Exact(dt=0.5))
    stepped = 0.06 * simpson(singlet.expect["singlet"], x=times)
    for method in None, sq.Exact(dt=np.inf):
        at_once = sq.solve(pair.model, pair.singlet, [3, np.inf], pair.yields, method=method)
        assert at_once.method.dt == np.inf
        assert at_once.expect["singlet_yield"][-1] == approx(stepped, abs=1e-6)
        assert sum(x[-1] for x in at_once.expect.values()) == approx(1, abs=1e-10)


@pytest.mark.parametrize(
    "keys", [{}, {"field": "0.1 0 3 T"}, {"rf_frequency": "10 kHz", "rf_field": "0 0.1 0 mT"}]
)
def test_doubling_the_time_agrees_with_the_iteration(keys):
    pair = radio_pair(**keys)
    equation = MasterEquation.of(Problem.parse(pair.model, [1, 2j, 0, 1], [3, np.inf], pair.yields))
    ours, theirs = Doubling.of(equation).curves(True), Resolvent.of(equation, None).curves(True)
    for name in "states", "integrals", "bath_spins":
        assert abs(ours[name] - theirs[name]).max() < 1e-8


@pytest.mark.parametrize("dephasing", [0.5, 0])
def test_a_strong_slow_drive_takes_the_harmonics_that_it_needs(dephasing, monkeypatch):
    """It commutes with the rest, so the coherence is exp(−t − 40 i sin t)."""
    from scipy.special import jv

    from spinqsd_tn.model.cosine import Cosine

    H, n = [[20 * Z, Cosine(1, 0)]], np.arange(-99, 100)
    model = sq.Model(
        H, *NO_BATH, c_ops=[0.5 * Z] * bool(dephasing), loss=(1 - dephasing) * np.eye(2)
    )
    of = Wave.of
    monkeypatch.setattr(
        Wave, "of", lambda problem: of(problem)._replace(harmonics=12 if dephasing else 30)
    )
    found = sq.solve(model, [1, 1], WHOLE, [sq.Integral(X)], method=sq.Exact())
    assert found.expect[0][-1] == approx((jv(n, 40) / (1 + n**2)).sum(), abs=1e-10)


@pytest.mark.parametrize("link", [0, 1e-11, 1e-7, 1e-3])
def test_the_time_in_a_level_that_is_hardly_entered_is_right_or_refused(link):
    """It is 1/3 however weak the link, unless there is none. The yield is 1 in any case."""
    model = sq.Model(link * X, *NO_BATH, loss=3 * UP, c_ops=[Z])
    problem, time = (model, [1, 0], WHOLE), {"time": sq.Integral(np.eye(2) - UP)}
    assert sq.solve(*problem, [sq.Integral(3 * UP)]).expect[0][-1] == approx(1, abs=1e-9)
    if link in (0, 1e-3):
        assert sq.solve(*problem, time).expect["time"][-1] == approx(bool(link) / 3, abs=1e-8)
    else:
        with pytest.raises(ValueError, match=r"e_ops\['time'\] integrates a part"):
            sq.solve(*problem, time)


def test_a_share_that_never_reacts_is_refused():
    keys = {"singlet_rate": "1 /us", "singlet_triplet_dephasing": "1 /us"}
    pair = RadicalPair([Nucleus("1H", "1 mT")], [], field="0.3 0 0.4 mT", **keys)
    dense, iterated = solvers(pair.model, pair.triplet, WHOLE, pair.yields)
    for solver in dense, iterated:
        with pytest.raises(ValueError, match=r"a share 0\.33 of the state never decays"):
            solver.curves(False)
    iterated.if_stalled = None
    with pytest.raises(StalledError):
        iterated.curves(False)


def test_lindblad_operators_act_alike_one_by_one_and_as_one_map(monkeypatch):
    c_ops = list(np.random.default_rng(0).normal(size=(2, 2, 2, 2)) @ [0.5, 0.5j])
    bath = sq.SpinBath([0.3, 0.5], [1, 2], beta=1)
    model = sq.Model([sq.sigmax(), [sq.sigmay(), np.cos]], [sq.sigmaz(), 0, 0], bath, c_ops=c_ops)
    mapped = sq.solve(model, [1, 0], [0, 1], method=sq.Exact()).states
    monkeypatch.setattr("spinqsd_tn.methods.exact.density.series._MOST_MAPPED", 0)
    assert abs(sq.solve(model, [1, 0], [0, 1], method=sq.Exact()).states - mapped).max() < 1e-13
