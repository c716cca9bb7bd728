"""Radical pairs against closed forms, QuTiP and RadicalPy."""

import math
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import spinqsd_tn as sq
from spinqsd_tn.systems import Nucleus, RadicalPair
from tests.cases import case
from tests.packages import plt, qutip
from tests.systems.test_nuclei import molecule, radicalpy

BOHR = 9.2740100783e-24 / 1.054571817e-34 * 1e-12  # rad/(ns mT)
PROTON = [Nucleus("1H", "0.5 mT")]
SPINS = np.kron(sq.jmat(0.5), np.eye(2)), np.kron(np.eye(2), sq.jmat(0.5))
RATES = {"singlet_rate": "30 /us", "triplet_rate": "10 /us", "escape_rate": "20 /us"}
TIMES = np.array([0, 7, 20, 55.0])


def solved(pair, tlist, e_ops, state=None, tol=1e-8):
    return sq.solve(pair.model, pair.singlet if state is None else state, tlist, e_ops, tol=tol)


def test_unequal_g_mixes_the_singlet_with_one_triplet():
    pair = RadicalPair([], [], field="0 2 0 T", first_g=[2.1, 2.006, 2.2], second_g=2.002)
    expected = np.cos(0.004 * BOHR * 2000 * TIMES / 2) ** 2
    assert solved(pair, TIMES, pair.e_ops).expect["singlet"] == approx(expected, abs=1e-6)


def test_the_rows_of_g_belong_to_the_field():
    g = np.array([[2, 0.3, 0], [0, 2, 0], [0, 0, 2]])
    H = RadicalPair([], [], field="1 0 0 mT", first_g=g, second_g=2).model.static
    assert approx(BOHR * (2 * SPINS[0][0] + 0.3 * SPINS[0][1] + 2 * SPINS[1][0]), rel=1e-8) == H


@pytest.mark.parametrize(
    ("keys", "t1", "t2"),
    [
        ({"t1": "40 ns", "t2": "15 ns"}, (40, 40), (15, 15)),
        ({"t1": "40 90 ns"}, (40, 90), (80, 180)),
        ({"t1": ["40 ns", math.inf], "t2": ([80, 25], "ns")}, (40, math.inf), (80, 25)),
        ({"random_field_rate": ["20/us", "1/us"]}, (50, 1000), (50, 1000)),
        ({"random_field_rate": [0, "20 /us"], "t2": "50 ns"}, (math.inf, 50), (50, 25)),
        ({"random_field_rate": (20, "1/us")}, (50, 50), (50, 50)),
    ],
)
def test_each_spin_follows_blochs_equations_about_the_field(keys, t1, t2):
    axis, start = np.array([2, -1, 2]) / 3, np.array([0, 0, 0.5])
    pair = RadicalPair([], [], field=(0.7 * axis, "mT"), first_g=2, second_g=2, **keys)
    found = np.reshape(solved(pair, TIMES, [*SPINS[0], *SPINS[1]], [1, 0, 0, 0]).expect, (2, 3, -1))
    along = axis * (axis @ start)
    turned = Rotation.from_rotvec(np.outer(2 * BOHR * 0.7 * TIMES, axis)).apply(start - along).T
    for own, first, second in zip(found, t1, t2, strict=True):
        expected = np.outer(along, np.exp(-TIMES / first)) + turned * np.exp(-TIMES / second)
        assert own == approx(expected, abs=1e-7)


def test_dephasing_damps_the_coherence_of_singlet_and_triplet_alone():
    pair = RadicalPair([], [], field=0, singlet_triplet_dephasing="30 /us")
    found = solved(pair, TIMES, [2 * SPINS[0][2], pair.e_ops["singlet"]], [0, 1, 0, 0]).expect
    assert np.array(found) == approx(np.array([np.exp(-0.03 * TIMES), 0.5 + 0 * TIMES]))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"t2": "100 ns", "escape_rate": "10 /us"}, [0.223105128, 0.204108123]),
        ({"t1": "50 ns"}, [0.222874967, 0.241428116]),
        ({"random_field_rate": "20 /us"}, [0.240040349, 0.239751766]),
        ({"singlet_triplet_dephasing": "20 /us"}, [0.250988658, 0.313858566]),
    ],
)
def test_the_relaxation_of_radicalpy(keys, expected):
    """From its version 1.0.9 (MIT licence), by `LiouvilleSimulation.time_evolution` with
    T1Relaxation, T2Relaxation, RandomFields and SingletTripletDephasing at 2e7 /s in turn.
    """
    nuclei = [Nucleus("14N", "0.8 mT")], [Nucleus("1H", "-0.5 mT")]
    pair = RadicalPair(*nuclei, field="1 mT", singlet_rate="5 /us", triplet_rate="2 /us", **keys)
    assert solved(pair, [0, 20, 40], pair.e_ops).expect["singlet"][1:] == approx(expected, abs=1e-7)


def test_a_field_effect_with_relaxation_is_solved_in_batches(monkeypatch):
    data = case("mary_relaxation")
    keys = {"singlet_rate": "11 /us", "escape_rate": "7 /us", "random_field_rate": "70 /us"}
    nuclei = [[Nucleus("1H", (a, "mT"))] for a in data["a"]]

    def pair(B):
        return RadicalPair(*nuclei, field=(B, "mT"), singlet_triplet_dephasing="0.1 /ns", **keys)

    monkeypatch.setattr("spinqsd_tn.studies.solve.refine", None)
    monkeypatch.setattr("spinqsd_tn.studies.points.prepare", lambda *_: None)
    e_ops = pair(0).yields | {"triplet": 3 * pair(0).triplet}
    problem = {"B": data["fields"]}, pair(0).triplet, [*data["times"], np.inf], e_ops
    found = sq.sweep(lambda B: pair(B).model, *problem, tol=1e-6).expect
    assert found[:, 0, -1].values == approx(data["singlet_yield"], abs=1e-9)
    assert found.sel(B=data["triplet_fields"])[:, -1, :-1].values == approx(
        data["triplet"], abs=1e-9
    )


def test_a_pair_that_cannot_mix_branches_by_its_rates():
    pair = RadicalPair([], [], field="1 mT", **RATES)
    result = solved(pair, [0, 20, np.inf], pair.yields, np.eye(4))
    singlet, triplet = (1 - np.exp(-rate * np.array([0, 20, np.inf])) for rate in (0.05, 0.03))
    assert result.expect["singlet_yield"] == approx(singlet / 4 * 3 / 5)
    assert result.expect["triplet_yield"] == approx(triplet * 3 / 4 / 3)
    assert result.unreacted == approx(1 - singlet / 4 - 3 * triplet / 4)
    assert sum(result.expect.values()) == approx(1)
    assert list(pair.e_ops) == ["singlet", "singlet_yield"]


def test_a_swept_rate_changes_the_yields_operator_too():
    def pair(k):
        return RadicalPair([], [], field=0, singlet_rate=(k, "/us"), escape_rate="2 /us")

    problem = lambda k: pair(k).model, {"k": [0, 1, 6]}, pair(0).singlet, [0, 100, np.inf]
    data = sq.sweep(*problem, lambda k: pair(k).yields)
    assert data.expect.sel(observable="singlet_yield", time=np.inf).values == approx(
        [0, 1 / 3, 0.75]
    )
    assert data.unreacted.sel(time=100).values == approx(np.exp([-0.2, -0.3, -0.8]))
    with pytest.raises(ValueError, match="e_ops must give the same keys"):
        sq.sweep(*problem, lambda k: pair(k).e_ops)


def test_a_resonant_radio_field_turns_a_spin_at_half_its_amplitude():
    radio = {"rf_field": "0.1 mT", "rf_frequency": (2 * BOHR * 10 / (2 * np.pi), "GHz")}
    model = RadicalPair([], [], field="10 mT", first_g=2, **radio).model
    found = sq.solve(pickle.loads(pickle.dumps(model)), [1, 0, 0, 0], 3 * TIMES, [2 * SPINS[0][2]])
    assert found.expect[0] == approx(np.cos(BOHR * 0.1 * 3 * TIMES), abs=0.01)


def test_everything_at_once_agrees_with_qutip():
    A, g = np.array([[0.3, 0.1, 0], [0, -0.2, 0.1], [0.2, 0, 0.9]]), np.diag([1.9, 2, 2.2])
    keys = {"first_g": g, "second_g": 2, "singlet_triplet_dephasing": "8 /us", "t1": "90 ns"}
    keys |= {"rf_field": "0 0.4 0 mT", "rf_frequency": "12 MHz", "rf_phase": 0.7} | RATES
    pair = RadicalPair([Nucleus("1H", (A, "rad/ns"))], [], field="0.5 0 0 mT", **keys)
    S1, S2, J = (
        [qutip.tensor([x if k == n else qutip.qeye(2) for k in range(3)]) for x in qutip.jmat(0.5)]
        for n in range(3)
    )
    singlet = 0.25 - sum(x * y for x, y in zip(S1, S2, strict=True))
    H = BOHR * 0.5 * (1.9 * S1[0] + 2 * S2[0]) - 0.5 * 2.6752219e-4 * J[0]
    H += sum(A[a, b] * S1[a] * J[b] for a in range(3) for b in range(3))
    loss = 0.03 * singlet + 0.01 * (1 - singlet) + 0.02
    flips = [(S[1] + sign * 1j * S[2]) / np.sqrt(180) for S in (S1, S2) for sign in (1, -1)]
    L = qutip.liouvillian(H, flips) - (qutip.spre(loss) + qutip.spost(loss)) / 2
    L -= 0.008 * (qutip.sprepost(singlet, 1 - singlet) + qutip.sprepost(1 - singlet, singlet))
    radio = qutip.liouvillian(BOHR * 0.8 * (S1[1] + S2[1]))
    L, times = [L, [radio, lambda t: np.cos(0.024 * np.pi * t + 0.7)]], np.linspace(5, 605, 2401)
    options = {"atol": 1e-11, "rtol": 1e-10, "normalize_output": False}
    values = qutip.mesolve(L, singlet / 2, times, e_ops=[singlet], options=options).expect[0].real
    found = solved(pair, [5, np.inf], pair.yields).expect["singlet_yield"][-1]
    assert found == approx(0.03 * np.trapezoid(values, times), abs=2e-5)
    steps = solved(pair, times[:41:20], pair.e_ops, tol=1e-3).expect["singlet"]
    assert steps == approx(values[:41:20], abs=1e-3)


def test_a_quadrupole_term_with_relaxation_agrees_with_qutip():
    A, Q = (
        np.diag([-0.02, -0.02, 0.3]),
        np.array([[0.04, 0, 0.03], [0, -0.01, 0], [0.03, 0, -0.03]]),
    )
    nitrogen = Nucleus("14N", (A, "rad/ns"), quadrupole=(Q, "rad/ns"))
    pair = RadicalPair([nitrogen], [], field=0, random_field_rate="8 /us", **RATES)
    ones = [qutip.qeye(x) for x in (2, 2, 3)]
    S1, S2, J = (
        [qutip.tensor([*ones[:n], x, *ones[n + 1 :]]) for x in qutip.jmat(j)]
        for n, j in enumerate([0.5, 0.5, 1])
    )
    singlet = 0.25 - sum(x * y for x, y in zip(S1, S2, strict=True))
    H = sum((A[a, b] * S1[a] + Q[a, b] * J[a]) * J[b] for a in range(3) for b in range(3))
    loss = 0.03 * singlet + 0.01 * (1 - singlet) + 0.02
    L = qutip.liouvillian(H, [np.sqrt(0.008) * x for x in S1 + S2])
    L -= (qutip.spre(loss) + qutip.spost(loss)) / 2
    start = qutip.operator_to_vector(singlet).full().ravel()
    expected = -0.01 * np.vdot(start, np.linalg.solve(L.full(), start)).real
    assert solved(pair, [0, np.inf], pair.yields).expect["singlet_yield"][-1] == approx(expected)


def test_a_result_shows_its_yield_and_what_has_not_reacted():
    pair = RadicalPair([], [], field=0, **RATES)
    early, whole = (solved(pair, [0, 10, end], pair.e_ops) for end in (20, np.inf))
    assert "unreacted at t = 20: 0.368" in repr(early)
    assert early.to_xarray().unreacted.values == approx(np.exp([0, -0.5, -1]))
    assert "0.368" in early.plot().get_legend().get_title().get_text()
    ax = whole.plot()
    place, label = ax.get_xticks()[-1], ax.get_xticklabels()[-1].get_text()
    assert label == "∞" and place < ax.get_xlim()[1]
    assert any(x.get_xydata()[-1] == approx([place, 0.6]) for x in ax.lines if len(x.get_xdata()))
    assert ax.get_legend().get_texts()[-1].get_text() == "singlet_yield = 0.6"
    plt.close("all")
    lasting = solved(RadicalPair([], [], field=0), TIMES, None)
    assert lasting.unreacted is None and "unreacted" not in repr(lasting)


def test_zero_field_leaves_t1_no_axis_where_that_matters():
    tilted = [Nucleus("1H", "0.1 0.2 0.9 mT")]
    with pytest.warns(sq.AccuracyWarning, match="act along z"):
        RadicalPair(tilted, [], field=0, t1="1 us")
    RadicalPair(tilted, [], field=0, t1="1 us", t2="1 us")
    RadicalPair(PROTON, [], field=0, t1="1 us")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"escape_rate": "-1 /us"}, "escape_rate must not be negative"),
        ({"singlet_triplet_dephasing": "1 MHz"}, "unit of singlet_triplet_dephasing"),
        ({"random_field_rate": 1e6}, "random_field_rate needs a unit"),
        (
            {"random_field_rate": "1 2 3 /us"},
            "random_field_rate must be one value, or one for each",
        ),
        ({"t1": 0}, "t1 must be positive"),
        ({"t1": [1, 2]}, "t1 needs a unit"),
        ({"t1": "1 us", "t2": "1 3 us"}, "t2 may be at most twice t1.* 3 times.* second"),
        ({"first_g": [2, 2]}, "first_g must be one number, three"),
        ({"second_g": [300, -20, 1100]}, "second_g must be the whole g"),
        ({"rf_field": "1 uT"}, "must be given together"),
        ({"rf_field": "1 uT", "rf_frequency": "1 mT"}, "unit of rf_frequency"),
        ({"rf_field": "1 uT", "rf_frequency": "1 MHz", "field": "1 0 1 mT"}, "not perpendicular"),
    ],
)
def test_bad_input_is_refused_by_name(keys, message):
    with pytest.raises(ValueError, match=message):
        RadicalPair(PROTON, [], **{"field": "1 mT"} | keys)


@pytest.mark.parametrize("call", [{"tol": 1e-6}, {"method": sq.Exact()}], ids=list)
def test_a_yield_takes_the_rate_of_the_pair_that_is_solved(call):
    def pair(k=30):
        return RadicalPair(PROTON, [], field=0, **RATES | {"singlet_rate": (k, "/us")})

    yields = pair().e_ops
    bare = RadicalPair([], [], field=0, **RATES, time_unit="us")
    result = sq.solve(bare.model, bare.singlet, [0, 1], yields, **call)
    assert result.expect["singlet_yield"][1] == approx(30 / 50, abs=1e-6)
    data = sq.sweep(lambda k: pair(k).model, {"k": [30, 3]}, bare.singlet, [0, 100], yields, **call)
    expected = solved(pair(3), [0, 100], pair(3).e_ops).expect["singlet_yield"]
    assert data.expect.sel(observable="singlet_yield", k=3).values == approx(expected, abs=1e-6)


@pytest.mark.parametrize("t1", [["1 us", "inf us"], ["1 us", "inf"]], ids=str)
def test_an_infinite_time_may_be_text(t1):
    found, expected = (RadicalPair([], [], field="1 mT", t1=x) for x in (t1, ["1 us", math.inf]))
    assert np.array(found.model.c_ops) == approx(np.array(expected.model.c_ops))


def test_a_tumbling_pair_has_the_means_of_its_tensors():
    """One proton in zero field leaves the singlet with 5/8 + 3/8 cos(at)."""
    first = [Nucleus("1H", "-0.2 0.1 1.6 mT"), Nucleus("14N", "1 1 -2 mT", quadrupole="3 MHz")]
    pair = RadicalPair(first, [], field=0, dipolar="-0.4 mT", isotropic=True)
    expected = 5 / 8 + 3 / 8 * np.cos(0.5 * 2.00231930436 * BOHR * TIMES)
    assert solved(pair, TIMES, pair.e_ops).expect["singlet"] == approx(expected, abs=1e-6)
    pair = RadicalPair([], [], field="2 T", first_g=[2, 2.004, 2.014], second_g=2, isotropic=True)
    expected = np.cos(0.006 * BOHR * 2000 * TIMES / 2) ** 2
    assert solved(pair, TIMES, pair.e_ops).expect["singlet"] == approx(expected, abs=1e-6)


def test_radicalpys_anisotropic_tensors_need_isotropic():
    flavin = molecule(radicalpy(1.9338e7, 3, np.diag([-0.1, -0.1, 1.7]), "14N"))
    for nuclei in flavin, [flavin], flavin.nuclei, iter(flavin.nuclei), flavin.nuclei[0]:
        with pytest.raises(ValueError, match=r"second comes from RadicalPy .* isotropic=True"):
            RadicalPair([], nuclei, field=0)
    for isotropic, values in (True, [0.5] * 3), (False, [-0.1, -0.1, 1.7]):
        coupling = RadicalPair(flavin, [], field=0, isotropic=isotropic).model.bath.coupling
        assert coupling[0, :3] == approx(2.00231930436 * BOHR * np.diag(values))
    plain = molecule(radicalpy(1.9338e7, 3, 0.5 * np.eye(3), "14N"), radicalpy(5e7, 2, 0.5))
    assert len(RadicalPair(plain, [], field=0).model.bath) == 2
    with pytest.raises(TypeError, match="isotropic must be True or False"):
        RadicalPair([], [], field=0, isotropic="yes")
