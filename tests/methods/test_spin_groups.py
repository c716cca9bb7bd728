import numpy as np
import pytest

import spinqsd_tn as sq
from experiments.common import central
from spinqsd_tn.methods.groups.quadrature import grouped
from tests.cases import case, small
from tests.methods.dense import P_S, SINGLET, S, pair
from tests.packages import given, st

Z = sq.sigmaz()


@given(st.integers(0, 999), st.integers(1, 400), st.integers(1, 7), st.floats(0.2, 4))
def test_groups_keep_the_number_of_spins_and_two_moments(seed, spins, count, power):
    rng = np.random.default_rng(seed)
    couplings = rng.random(spins).round(1 + seed % 4) ** power - 0.3 * (seed % 3 == 0)
    values, sizes = grouped(couplings, count)
    assert len(values) <= count
    assert sizes.min() >= 1
    for p in (0, 1, 2) if count > 1 else (0, 2):
        assert sizes @ values**p == pytest.approx((couplings**p).sum(), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("count", [3, 4, 5, 6])
def test_even_couplings_keep_as_many_moments_as_there_are_groups(count):
    couplings, powers = np.arange(1, 50) / 49, np.arange(count + 1)[:, None]
    values, sizes = grouped(couplings, count)
    assert values**powers @ sizes == pytest.approx((couplings**powers).sum(1), rel=1e-9)


def unequal(name):
    a = np.random.default_rng(1).uniform(0.1, 0.4, 18)
    if name == "central":
        return sq.Model(0.2 * Z, S, sq.SpinBath(a[:17], 0, beta=0)), [1, 0], [Z / 2]
    if name == "warm, one tensor":
        tensors = a[:16, None, None] * np.array([[1, 0, 0.5], [0, -1, 0], [0, 0, 2]])
        bath = sq.SpinBath.from_tensors(tensors, [0, 0, 0.1], polarization=[0, 0, 0.2])
        return sq.Model(0.2 * Z, S, bath), [1, 1], [S[0]]
    first, second = ([(0.5, x) for x in own] for own in (a[:8], 1.5 * a[8:16]))
    return pair(first, second, 0.2, 0.1, (0.1, 0.02)), SINGLET, [P_S]


@pytest.mark.parametrize("name", ["central", "warm, one tensor", "pair"])
def test_a_few_groups_stand_for_unequal_spins(name):
    model, state, e_ops = unequal(name)
    problem = model, state, np.linspace(0, 10, 6), e_ops
    exact = sq.solve(*problem, method=sq.Exact(typical=True), ntraj=2, seed=1).expect[0]
    found = sq.solve(*problem, method=sq.SpinGroups(3), ntraj=32, seed=1)
    assert found.stderr[0].max() < 0.006
    assert (abs(found.expect[0] - exact) < 3 * found.stderr[0] + 0.003).all()
    assert np.ptp(exact) > 0.3


def test_one_group_is_the_box_model_and_tol_asks_for_more():
    data = case("central49")
    times, expected = np.array(data["times"])[:41], np.array(data["z"])[:41]
    problem = central(49), [1, 0], times, [Z]
    one = sq.solve(*problem, method=sq.SpinGroups(1), ntraj=16, seed=1)
    found = sq.solve(*problem, tol=0.04, seed=1)
    assert isinstance(found.method, sq.SpinGroups)
    assert found.method.groups > 1
    assert abs(found.expect[0] - expected).max() < found.error[0].max() <= 0.04
    assert abs(one.expect[0] - expected).max() > 0.04


@pytest.mark.parametrize(
    ("reason", "bath"),
    [
        ("fields differ", sq.SpinBath(np.ones(20), np.arange(20), beta=0)),
        (
            "states differ",
            sq.SpinBath(np.ones(20), 1, polarization=np.outer(range(20), [0, 0, 0.01])),
        ),
        (
            "couplings are no multiples of one tensor",
            sq.SpinBath.from_tensors([np.diag([1, 1, k]) for k in range(20)], [0, 0, 0], beta=0),
        ),
    ],
)
def test_what_cannot_be_grouped_is_refused_by_name(reason, bath):
    with pytest.raises(ValueError, match=f"Spins 0 and 1 are unlike, since their {reason}"):
        sq.solve(sq.Model(Z, S, bath), [1, 0], [0, 1], method=sq.SpinGroups(), ntraj=2)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="groups"):
        sq.SpinGroups(0)
    with pytest.raises(ValueError, match="does not report bath_spins"):
        sq.solve(*small(), method=sq.SpinGroups(), ntraj=2, bath_spins=True)


@pytest.mark.parametrize(("decay", "detuning", "end"), [(2, 0.3, 30), (4, 0.3, 30), (4, 0, 60)])
def test_tol_is_not_met_by_two_numbers_of_groups_that_agree_by_chance(decay, detuning, end):
    """A polarised bath that takes up one flip, which has 15 states."""
    g = np.exp(-decay * np.arange(14) / 14)
    g, times = g / np.linalg.norm(g), np.linspace(0, end, 4)
    model = sq.Model((detuning - g.sum() / 2) * S[2], S, sq.SpinBath(g, 0))
    H = np.diag([0, *(detuning - g / 2)])
    H[0, 1:] = H[1:, 0] = g / 2
    energies, basis = np.linalg.eigh(H)
    expected = 1 - 2 * abs(np.exp(-1j * np.outer(times, energies)) @ basis[0] ** 2) ** 2
    found = sq.solve(model, [0, 1], times, [Z], method=sq.SpinGroups(), tol=0.02)
    assert (abs(found.expect[0] - expected) <= found.error[0] + 1e-12).all()
