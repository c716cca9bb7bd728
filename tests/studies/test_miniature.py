"""The error of classical spins, as a miniature of the bath gives it, and the core's choice."""

import numpy as np
import pytest

import spinqsd_tn as sq
from tests.methods.test_semiclassical import TIMES, S, hot


def test_jumps_and_their_error_agree_with_the_master_equation():
    model = sq.Model(0.3 * S[2], S, hot(4).bath, c_ops=[0.5 * np.eye(2, k=-1)])
    times, e_ops = np.linspace(0, 12, 7), [S[2], sq.Integral(S[2] / 12)]
    found = sq.solve(model, [1, 0], times, e_ops, method=sq.Semiclassical(3), tol=0.08, seed=1)
    expected = sq.solve(model, [1, 0], times, e_ops, method=sq.Exact()).expect
    assert (abs(np.subtract(found.expect, expected)) <= np.array(found.error) + 1e-12).all()


def test_the_core_grows_until_tol_is_met():
    problem = hot(12), [1, 0], np.linspace(0, 30, 16), [S[2]]
    found = sq.solve(*problem, method=sq.Semiclassical(), tol=0.025, seed=1)
    expected = sq.solve(*problem, method=sq.Exact(typical=True), ntraj=32, seed=2).expect[0]
    assert 5 < found.method.quantum_spins < 12
    assert abs(found.expect[0] - expected).max() < found.error[0].max() <= 0.025


def test_a_core_among_many_like_spins_is_wrong_and_says_so():
    """Lindoy and Manolopoulos's model. At t = 20, 6 groups and 8192 samples give 0.314."""
    a, method = np.arange(49, 0, -1), sq.Semiclassical(6)
    model = sq.Model(0 * S[2], S, sq.SpinBath(a / np.linalg.norm(a), 0, beta=0))
    with pytest.warns(sq.AccuracyWarning, match="limited by truncation"):
        found = sq.solve(model, [1, 0], [0, 20], [2 * S[2]], method=method, tol=0.05, seed=1)
    assert 0.05 < abs(found.expect[0][-1] - 0.314) < found.error[0][-1] < 0.4


def test_tol_picks_it_where_nothing_exact_fits(tmp_path):
    problem = hot(40, falling=12), [1, 0], np.linspace(0, 40, 21), [S[2]]
    found = sq.solve(*problem, tol=0.06, seed=1, checkpoint=tmp_path / "run.nc")
    assert isinstance(found.method, sq.Semiclassical) and found.error[0].max() <= 0.06
    assert sq.load(tmp_path / "run.nc").method == found.method
    assert [x.name for x in tmp_path.iterdir()] == ["run.nc"]


def test_only_a_core_that_the_engine_chose_is_checked_without_tol():
    problem, call = (hot(10, falling=8), [1, 0], TIMES, [S[2]]), {"ntraj": 64, "seed": 1}
    chosen, given = (sq.solve(*problem, method=sq.Semiclassical(k), **call) for k in (None, 2))
    assert chosen._accuracy.unchecked == () and given._accuracy.unchecked == ("quantum_spins",)
