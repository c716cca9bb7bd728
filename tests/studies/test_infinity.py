"""A `tlist` that ends at infinity."""

import numpy as np
import pytest

import spinqsd_tn as sq
from experiments.common import compass
from spinqsd_tn.methods.exact.diagonalisation.solver import Diagonalisation
from tests.cases import METHODS, case
from tests.methods.dense import evolved
from tests.packages import plt

X, Z = sq.sigmax(), sq.sigmaz()
TIMES, UP = [0, 0.5, np.inf], np.diag([1.0, 0])
E_OPS = {"up": UP, "yield": sq.Integral(3 * UP)}


def decaying(loss=(3, 2), H=Z + X):
    return sq.Model(H, [Z, 0, 0], sq.SpinBath([0.03, 0.02], 1), loss=loss and np.diag(loss))


@pytest.mark.parametrize("method", [None, *METHODS], ids=repr)
def test_every_method_gives_the_whole_yield(method):
    model = decaying(H=Z) if isinstance(method, sq.Dephasing | sq.Clusters) else decaying()
    call = {"method": method.fill(dt=0.04), "ntraj": 64} if method else {"tol": 1e-9}
    found = sq.solve(model, [1, 1], TIMES, E_OPS, **call, seed=1)
    expected = 3 * evolved(model, np.ones(2), TIMES)[1][:, 0, 0].real
    assert found.times.tolist() == TIMES
    assert abs(found.expect["yield"] - expected).max() < (4e-3 if method else 1e-9)
    assert abs(found.states[-1]).max() < 1e-9


def test_tol_counts_what_is_left_where_a_method_stops():
    model = decaying()
    found = sq.solve(model, [1, 1], TIMES, E_OPS, method=sq.DirectMPS(), tol=1e-3)
    expected = 3 * evolved(model, np.ones(2), TIMES)[1][-1, 0, 0].real
    assert abs(found.expect["yield"][-1] - expected) < found.error["yield"][-1] <= 1e-3
    assert 0 < found.states[-1].trace().real < found.error["up"][-1]


def test_a_level_with_no_loss_may_decay_through_another():
    found = sq.solve(decaying((3, 0)), [0, 1], TIMES, E_OPS, tol=1e-9)
    assert found.expect["yield"][-1] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("link", [0, 1e-11, 1e-7, 1e-3])
def test_the_time_in_a_level_that_is_hardly_entered_is_right_or_refused(link):
    """It is 1/3 however weak the link, unless there is none. The yield is 1 in any case."""
    model = sq.Model(link * X, [0, 0, 0], sq.SpinBath([], []), loss=3 * UP)
    problem, time = (model, [1, 0], [0, np.inf]), {"time": sq.Integral(np.eye(2) - UP)}
    found = sq.solve(*problem, E_OPS, method=sq.Exact(), bath_spins=True)
    assert found.expect["yield"][-1] == pytest.approx(1, abs=1e-9)
    assert found.bath_spins.shape == (2, 0, 3)
    if link in (0, 1e-3):
        assert sq.solve(*problem, time).expect["time"][-1] == pytest.approx(
            bool(link) / 3, abs=1e-8
        )
    else:
        with pytest.raises(ValueError, match=r"e_ops\['time'\] integrates a part"):
            sq.solve(*problem, time)


@pytest.mark.parametrize(
    ("model", "tlist", "method", "message"),
    [
        (decaying(None), TIMES, None, "nothing decays"),
        (decaying((3, 0), Z), TIMES, None, "a share 0.5 of the state never decays"),
        (decaying((3, 0)), TIMES, sq.DirectMPS(), "some level has no loss"),
        (decaying((3, 0), [X, [Z, np.cos]]), TIMES, None, "some level has no loss"),
        (decaying(), [np.inf], None, "must start at a finite time"),
        (decaying(), [0, np.inf, np.inf], None, "only its last may be infinite"),
        (decaying(), [0, -np.inf], None, "must increase"),
    ],
)
def test_what_does_not_end_is_refused(model, tlist, method, message):
    with pytest.raises(ValueError, match=message):
        sq.solve(model, [1, 1], tlist, E_OPS, method=method)


def test_it_is_stored_resumed_shown_and_compared(tmp_path):
    problem, path = (decaying(), [1, 1], TIMES, E_OPS), tmp_path / "run.nc"
    first = sq.solve(*problem, tol=1e-3, checkpoint=path)
    for found in sq.load(path), sq.solve(*problem, tol=1e-3, checkpoint=path):
        assert found.to_xarray().time.values.tolist() == TIMES
        assert found.trusted_until == np.inf
        assert found.expect["yield"].tolist() == first.expect["yield"].tolist()
    with pytest.raises(ValueError, match="holds another run"):
        sq.solve(*problem[:2], [0, 0.5, 9], E_OPS, tol=1e-3, checkpoint=path)
    study = sq.compare(*problem, methods=[sq.DirectMPS(dt=0.02), sq.Exact()])
    assert abs(study.difference[0]["yield"][-1]) < 1e-3
    for shown in first, study:
        assert "nan" not in str(shown).replace("NaN", "")
        assert np.isfinite(shown.plot().figure.axes[0].get_xlim()).all()
    plt.close("all")


def test_the_cost_of_a_yield_is_free_of_the_field_and_the_lifetime(monkeypatch):
    """One diagonalisation gives it. The value at 3 T and 100 µs is from a Sylvester equation."""
    calls, curves = [], Diagonalisation.curves
    monkeypatch.setattr(Diagonalisation, "curves", lambda *x: calls.append(1) or curves(*x))
    for rates in (0.01, 0.01), (0.04, 0.01):
        own = compass(45, 1, 3000, rates)
        found = sq.solve(own.model, own.singlet, [0, np.inf], own.e_ops, tol=1e-6)
        total = evolved(own.model, own.singlet, [0, np.inf])[1][-1]
        expected = 1e-3 * rates[0] * (own.singlet @ total @ own.singlet).real
        assert found.expect["singlet_yield"][-1] == pytest.approx(expected, abs=1e-6)
    assert len(calls) == 2


def test_a_compass_of_fourteen_nuclei():
    data, own = case("compass14"), compass(case("compass14")["theta_degrees"][1])
    found = sq.solve(own.model, own.singlet, [0, np.inf], own.e_ops, tol=1e-6)
    assert found.expect["singlet_yield"][-1] == pytest.approx(data["singlet_yield"][1], abs=1e-6)
