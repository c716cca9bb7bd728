"""Functions f(t, ρ) in `e_ops`."""

import pickle

import numpy as np
import pytest

import spinqsd_tn as sq
from tests.cases import small

Z = sq.sigmaz()


def purity(t, rho):
    return np.trace(rho @ rho)


def entropy(t, rho):
    weights = np.linalg.eigvalsh(rho)
    assert weights[0] > -1e-12
    return -weights @ np.log(weights.clip(1e-300))


E_OPS = {"purity": purity, "z": Z, "entropy": entropy, "linear": lambda t, rho: t * rho[0, 1]}
PROBLEM = small(c_ops=[0.8 * np.eye(2, k=-1)], n=1)[0], [1, 0], [0, 0.5, 1]


def runs(ntraj, e_ops=E_OPS, **call):
    return sq.solve(*PROBLEM, e_ops, method=sq.Hierarchy(1), ntraj=ntraj, seed=1, **call)


pytestmark = pytest.mark.filterwarnings("ignore:The order of")


def test_a_value_is_that_of_the_mean_state_and_a_linear_one_has_the_plain_error():
    found = runs(50, E_OPS | {"operator": np.eye(2, k=-1)}, batch_size=16, keep_runs=True)
    assert found.expect["purity"].dtype == float
    assert found.expect["entropy"] == pytest.approx([entropy(0, x) for x in found.states])
    for own in found.expect, found.stderr, found.runs_expect:
        assert own["linear"] == pytest.approx(found.times * own["operator"], abs=1e-8)
    assert "slopes" not in found.diagnostics


def test_the_standard_error_is_the_spread_of_the_value_over_many_samples():
    groups = runs(20_000, keep_runs=True).runs_states.reshape(200, 100, 3, 2, 2).mean(1)
    found = [runs(range(100 * k, 100 * k + 100)) for k in range(8)]
    for name in "purity", "entropy":
        spread = np.std([[E_OPS[name](0, rho) for rho in path[1:]] for path in groups], 0)
        assert np.mean([x.stderr[name][1:] for x in found], 0) == pytest.approx(spread, rel=0.2)


def test_a_value_given_survival_keeps_its_error_however_little_survives():
    def stderr(loss):
        model = small(c_ops=[0.8 * np.eye(2, k=-1)], n=1, loss=loss * np.eye(2))[0]
        e_ops, method = [lambda t, rho: rho[0, 0] / rho.trace()], sq.Exact(typical=True, dt=0.02)
        return sq.solve(model, *PROBLEM[1:], e_ops, method=method, ntraj=50, seed=1).stderr[0][1:]

    assert stderr(40) == pytest.approx(stderr(0), rel=1e-4)


def test_where_the_slope_vanishes_the_error_does_not():
    paulis = [x / 2 for x in (np.eye(2), sq.sigmax(), sq.sigmay(), Z)]
    problem = small(pulses=[(0.1, paulis)], n=1)[0], [1, 0], [0, 0.2], [purity]
    found = [sq.solve(*problem, method=sq.DirectMPS(), ntraj=100, seed=k) for k in range(20)]
    ratios = [(x.expect[0][1] - 0.5) / x.stderr[0][1] for x in found]
    assert max(ratios) < 2.5 and np.mean(ratios) > 0.2


def test_shares_merge_with_the_functions_and_from_files_without(tmp_path):
    whole, shares = runs(600), [runs(range(k, k + 200)) for k in (0, 200, 400)]
    for k, share in enumerate(shares):
        share.save(tmp_path / f"{k}.nc")
    loaded = [sq.load(tmp_path / f"{k}.nc") for k in range(3)]
    assert pickle.loads(pickle.dumps(shares[0])).expect.keys() == E_OPS.keys()
    for name in E_OPS:
        assert np.array_equal(loaded[0].stderr[name], shares[0].stderr[name])
        for total in sum(shares), loaded[0] + shares[1] + loaded[2]:
            assert total.expect[name] == pytest.approx(whole.expect[name], abs=1e-12)
            assert total.stderr[name] == pytest.approx(whole.stderr[name], abs=1e-8)
        allowed = 0.02 * whole.stderr[name].max() if name == "entropy" else 1e-12
        assert sum(loaded).expect[name] == pytest.approx(whole.expect[name], abs=allowed)
        assert sum(loaded).stderr[name] == pytest.approx(whole.stderr[name], rel=0.05, abs=1e-8)


def test_tiny_shares_from_files_warn_and_a_checkpoint_mends_them(tmp_path):
    path, shares = (
        tmp_path / "sum.nc",
        [pickle.loads(pickle.dumps(runs(range(k, k + 2)))) for k in (0, 2)],
    )
    with pytest.warns(sq.AccuracyWarning, match="shard of 2 trajectories is too small"):
        sum(shares).save(path)
    assert runs(4, checkpoint=path).expect["entropy"] == pytest.approx(runs(4).expect["entropy"])
    with pytest.raises(ValueError, match="differs in e_ops"):
        runs(4, E_OPS | {"purity": entropy}, checkpoint=path)
    runs(40, checkpoint=path)
    assert sq.load(path).expect["entropy"] == pytest.approx(runs(40).expect["entropy"])


@pytest.mark.parametrize("method", [None, sq.DirectMPS()], ids=repr)
def test_tol_bounds_a_function(method):
    exact = sq.solve(*PROBLEM, E_OPS, method=sq.Exact()).expect
    found = sq.solve(*PROBLEM, E_OPS, method=method, tol=0.04, seed=1)
    for name in E_OPS:
        assert (abs(found.expect[name] - exact[name]) <= found.error[name] + 1e-12).all()
        assert found.error[name].max() <= 0.04


def test_the_studies_take_functions():
    closed = small(np.inf, 2)
    expected = [purity(0, x) for x in sq.solve(*closed, method=sq.Exact()).states]
    data = sq.sweep(lambda k: closed[0], {"k": [0, 1]}, *closed[1:3], [purity])
    study = sq.compare(
        *closed[:3], [purity], methods=[sq.Hierarchy(2), sq.Exact()], ntraj=8, seed=1
    )
    assert data.expect.values[1, 0] == pytest.approx(expected)
    assert sq.gaussianity(*closed[:3], [purity]).spin.expect[0] == pytest.approx(expected, abs=0.01)
    assert abs(study.difference[0][0]).max() < 1e-3


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rho: 1, r"e_ops\['f'\] must be an operator, or a function f\(t, rho\)"),
        (lambda t, rho: rho, r"e_ops\['f'\] must give one number"),
        (lambda t, rho: np.log(rho[1, 1].real), r"e_ops\['f'\] gives -inf for the initial state"),
        (lambda t, rho: np.sqrt(0.7 - t), r"e_ops\['f'\] is not finite at t = 1"),
        (lambda t, rho: rho.tr(), r"came from e_ops\['f'\] at t = 0, given ρ as a NumPy array"),
    ],
)
def test_a_bad_function_is_named(function, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        sq.solve(*PROBLEM, {"f": function})


def test_at_fixed_settings_a_value_that_is_not_finite_loses_no_other():
    with pytest.warns(sq.AccuracyWarning, match=r"e_ops\[0\] is not finite at t = 1"):
        found = runs(4, [lambda t, rho: np.sqrt(0.7 - t), Z])
    assert np.isfinite(found.expect).tolist() == [[True, True, False], [True] * 3]
