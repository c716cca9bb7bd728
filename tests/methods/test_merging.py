"""Many unequal spins as a few large ones, against closed forms and the spins one by one."""

import gc
import weakref

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import spinqsd_tn as sq
from spinqsd_tn.methods.hierarchy.cap import kept_states
from spinqsd_tn.methods.hierarchy.merging.choice import merging_of
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin import thermal
from spinqsd_tn.spin.rotations import direction
from tests.cases import PAULI, golden
from tests.packages import given, st

X, Y, Z = PAULI.values()
TIMES, STATE = np.linspace(0, 4, 5), [1, 1]


def merged(model, count, times=TIMES):
    return merging_of(Problem.parse(model, STATE, times), False).problem_with(count).model


def dephasing(n, along=0.0, **keywords):
    rng = np.random.default_rng(n)
    g, omega = rng.lognormal(0, 0.4, n) * 0.6 / n**0.5, rng.uniform(0, 3, n)
    coupling, field = np.multiply.outer(g, [[1, 0, along]]), np.outer(-omega, [0, 0, 1])
    bath = sq.SpinBath.from_tensors(coupling, field, **keywords)
    return sq.Model(Z / 3, [Z + 0.4 * np.eye(2)], bath, pulses=[(2.5, X)])


@pytest.mark.parametrize("along", [0, 0.3])
@pytest.mark.parametrize("state", [{"beta": np.inf}, {"beta": 1}, {"polarization": [0, 0, -0.4]}])
def test_groups_dephase_as_their_spins_do_and_not_as_a_gaussian_bath(state, along):
    problem = dephasing(150, along, **state), STATE, TIMES
    method = sq.DirectMPS(4, groups=20, max_level=4, thermal="purify", dt=0.1)
    exact = sq.gaussianity(*problem, tol=1e-4)
    error = abs(sq.solve(*problem, method=method).states - exact.spin.states).max()
    assert error < exact.distance.max() / 5


def test_tunnelling_among_merged_spins_is_that_among_all(device):
    problem = golden(120), [1, 0], TIMES, PAULI
    whole = sq.solve(*problem, method=sq.DirectMPS(8, dt=0.2), device="cpu")
    few = sq.solve(*problem, method=sq.DirectMPS(8, dt=0.2, groups=18, max_level=4), device=device)
    assert abs(few.states - whole.states).max() < 2e-4


@pytest.mark.parametrize("method", [sq.DirectMPS(4), sq.HierarchyMPS(4, readout="conditional")])
def test_equal_warm_spins_are_their_drawn_total_spin(method):
    model = sq.Model(Z / 4, sq.jmat(0.5), sq.SpinBath(np.full(12, 0.4), 0.5, 1, beta=1))
    method = method.changed(groups=1, max_level=8, dt=0.1)
    result = sq.solve(model, [1, 0], TIMES, [Z], method=method, ntraj=1500, seed=1)
    exact = sq.solve(model, [1, 0], TIMES, [Z], method=sq.Exact()).expect[0]
    assert (abs(result.expect[0] - exact) <= 3.5 * result.stderr[0] + 2e-3).all()


def test_equal_warm_spins_are_their_symmetric_purification():
    model = sq.Model(Z / 4, sq.jmat(0.5), sq.SpinBath(np.full(9, 0.2), 0.5, beta=1))
    method = sq.DirectMPS(4, thermal="purify", groups=1, max_level=6, dt=0.05)
    purified, exact = (sq.solve(model, [1, 0], TIMES, method=x) for x in (method, sq.Exact()))
    assert abs(purified.states - exact.states).max() < 1e-4


@given(st.integers(0, 99), st.sampled_from([np.inf, 0, 1.5]), st.sampled_from([0, 0.5]))
def test_a_merged_bath_keeps_the_correlation_function_and_the_mean_field(seed, beta, along):
    """Three kinds of spin, some strong ones, and one that precesses."""
    model = dephasing(60 + seed, along, beta=beta, j=1)
    model = model.with_bath([Y], dephasing(80, beta=2).bath)
    model = model.with_bath([X, Y, Z], sq.SpinBath([0.2, 3], [1, 0], polarization=[0.5, 0, 0]))
    model = model.with_bath(X, sq.BosonBath(np.full(70, 0.05), np.linspace(0.1, 2, 70), beta=1))
    few = merged(model, 40)
    assert len(few.bath) < 55
    assert few.bath.correlation(TIMES) == approx(model.bath.correlation(TIMES), abs=2e-5)

    def mean_hamiltonian(x):
        spins = x.bath.polarization * x.bath.j[:, None]
        return x.static + np.einsum("nab,nb,aij->ij", x.bath.coupling, spins, x.L)

    assert mean_hamiltonian(few) == approx(mean_hamiltonian(model), abs=1e-10)


@pytest.mark.parametrize("beta", [0, 0.3, 3])
def test_the_labels_of_groups_are_independent_and_thermal(beta):
    import torch

    bath = merged(dephasing(400, beta=beta), 16).bath
    labels = bath.labels(1, np.arange(4000))
    m = direction(torch.from_numpy(labels.initial)).numpy()
    spins = m * labels.two_j[..., None] / 2
    errors = spins.std(0) / 4000**0.5
    assert (abs(spins.mean(0) - bath.polarization * bath.j[:, None]) < 4.5 * errors).all()
    for node, copies in enumerate(bath._copies.tolist()):
        lengths, weights = thermal.total_spin(copies, 1, bath.exponent[node])
        spread = max((weights @ (lengths - weights @ lengths) ** 2 / 4000) ** 0.5, 1e-9)
        assert abs(labels.two_j[:, node].mean() - weights @ lengths) < 4.5 * spread
    uniform = (1 + abs(labels.z) ** 2) ** -(labels.two_j + 1.0)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(labels.z.real.T) - np.eye(len(bath))).max() < 0.08
    assert np.array_equal(bath.labels(1, np.array([7])).z[0], labels.z[7])


def test_more_groups_follow_the_same_trajectories():
    problem, call = (golden(5000), [1, 0], TIMES), {"ntraj": 8, "seed": 1, "keep_runs": True}
    method = sq.HierarchyMPS(6, level_weight=0.2, max_level=4, dt=0.1)
    few, more = (sq.solve(*problem, method=method.changed(groups=n), **call) for n in (9, 22))
    assert abs(few.runs_states - more.runs_states).max() < few.runs_states.std(0).max() / 30
    assert few.runs_labels is None


def test_only_means_are_merged_by_default():
    problem = golden(200), [1, 0], [0, 0.2]

    def groups(method, **call):
        return sq.solve(*problem, method=method, **call).method.groups

    assert groups(sq.DirectMPS()) and groups(sq.DirectMPS(4))
    assert groups(sq.DirectMPS(4, dt=0.1)) is None
    assert groups(sq.DirectMPS(4), bath_spins=True) is None
    assert groups(sq.HierarchyMPS(2), ntraj=2, keep_runs=True) is None
    assert sq.compare(*problem, methods=[sq.DirectMPS(4)]).results[0].method.groups is None
    with pytest.raises(ValueError, match=r"groups=4.* does not report bath_spins"):
        groups(sq.DirectMPS(groups=4), bath_spins=True)


def test_a_bath_of_unlike_spins_stays_as_it_is():
    tensors = np.random.default_rng(0).normal(size=(120, 1, 3)) / 20
    problem = (
        sq.Model(X, [Z], sq.SpinBath.from_tensors(tensors, [0, 0, 1], beta=np.inf)),
        STATE,
        [0, 1],
    )
    plain, asked = (sq.solve(*problem, method=sq.DirectMPS(8, dt=0.2, groups=n)) for n in (None, 4))
    assert np.array_equal(plain.states, asked.states)


def test_too_few_groups_warn():
    with pytest.warns(sq.AccuracyWarning, match="groups=3 cannot follow"):
        sq.solve(
            golden(200), [1, 0], [0, 8], method=sq.DirectMPS(8, groups=3, max_level=12, dt=0.2)
        )


def test_shards_and_levels_of_a_merged_warm_bath_add_up(tmp_path):
    method = sq.Multilevel([sq.HierarchyMPS(2), sq.HierarchyMPS(3)], readout="conditional")
    call = {"method": method.changed(shares=[1, 1]), "seed": 1}
    problem = golden(300, beta=2), [1, 0], [0, 1]
    whole = sq.solve(*problem, **call, ntraj=32)
    assert whole.method.levels[0].groups == whole.method.last_level.groups < 20
    sq.solve(*problem, **call, ntraj=range(21), batch_size=7).save(tmp_path / "first.nc")
    both = sq.load(tmp_path / "first.nc") + sq.solve(*problem, **call, ntraj=range(21, 32))
    assert abs(both.states - whole.states).max() < 1e-12


def test_tol_chooses_the_groups_and_the_cap_and_covers_their_error():
    problem = dephasing(20_000, beta=np.inf), STATE, TIMES, PAULI
    result, known = (
        sq.solve(*problem, method=x, tol=1e-3) for x in (sq.DirectMPS(), sq.Dephasing())
    )
    assert result.method.groups < 50 and result.method.max_level < 10
    errors = [abs(result.expect[key] - known.expect[key]).max() for key in PAULI]
    assert max(errors) <= max(x.max() for x in result.error.values()) <= 1e-3


def test_groups_of_a_few_spins_keep_the_moments_that_rounding_changes():
    """A polarised bath exchanges one flip at most, so diagonalisation gives the answer."""
    g, times = np.random.default_rng(1).lognormal(-3.2, 0.6, 200), np.linspace(0, 12, 7)
    model = sq.Model(-(1 + g.sum() / 2) * Z / 2, sq.jmat(0.5), sq.SpinBath(g, 1))
    H = np.diag(np.append(1, 1 - g / 2))
    H[0, 1:] = H[1:, 0] = g / 2
    energies, basis = np.linalg.eigh(H)
    known = 1 - 2 * abs(np.exp(-1j * np.outer(times, energies)) @ basis[0] ** 2) ** 2
    for groups in 4, 5, 6:
        method = sq.DirectMPS(4, dt=0.1, groups=groups, max_level=2)
        assert sq.solve(model, [0, 1], times, [Z], method=method).expect[0] == approx(
            known, abs=5e-5
        )


def test_a_solve_keeps_no_large_bath_alive():
    gc.disable()
    try:
        model = golden(3000)
        sq.solve(model, STATE, [0, 0.1], tol=0.01)
        bath, model = weakref.ref(model.bath), None
        assert bath() is None
    finally:
        gc.enable()


def test_more_groups_converge_where_a_few_spins_are_far_stronger_than_the_rest():
    rng = np.random.default_rng(5)
    g, omega = rng.lognormal(0, 0.7, 1000), rng.uniform(0.3, 2.5, 1000)
    g[0] = np.linalg.norm(g) / 3.2
    model = sq.Model(0 * Z, [Z, 0, 0], sq.SpinBath(0.8 * g / np.linalg.norm(g), omega))
    problem = model, STATE, np.linspace(0, 7, 8)
    exact = sq.solve(*problem, method=sq.Dephasing()).states
    result = sq.solve(*problem, method=sq.DirectMPS(6, groups=60, max_level=5, dt=0.1))
    assert abs(result.states - exact).max() < 1e-5


def test_a_huge_bath_is_checked_by_more_frequencies_alone():
    def strengths(n):
        merging = merging_of(Problem.parse(golden(n), STATE, TIMES), False)
        field = merging.problem_with(merging.finer_count(merging.usual_count())).model.bath.field
        return len(field) / len(np.unique(field[:, 2]))

    assert (strengths(2000), strengths(100_000)) == (2, 1)


@pytest.mark.parametrize("along, states", [(0, 22), (0.3, 35)])
def test_a_warm_group_keeps_fewer_states_if_it_couples_across_its_field(along, states):
    tensors = np.tile([[0.15, 0, 0.15 * along]], (12, 1, 1))
    model = sq.Model(X / 2, [Z], sq.SpinBath.from_tensors(tensors, [0, 0, -1], beta=1))
    problem = Problem.parse(model, [1, 0], TIMES / 2)
    assert kept_states(merging_of(problem, True).problem_with(1), 4, True).tolist() == [states]
    method = sq.DirectMPS(4, groups=1, max_level=4, thermal="purify", dt=0.05)
    found, exact = (sq.solve(model, [1, 0], TIMES / 2, method=x) for x in (method, sq.Exact()))
    assert abs(found.states - exact.states).max() < 1e-4


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_kinds_of_a_large_bath_are_found_wherever_their_spins_stand(order):
    rng, n = np.random.default_rng(3), 40_000
    kind, g, omega = rng.integers(4, size=n), rng.normal(size=n) / 400, rng.uniform(0, 2, n)
    coupling = np.array([[1, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 0]])[kind, None] * g[:, None, None]
    field, beta = np.outer(-omega, [0, 0, 1]), np.array([np.inf, 0, 1.5, 0])[kind]
    arrays = (np.array(x, order=order) for x in (coupling, field))
    model = sq.Model(X, [Z], sq.SpinBath.from_tensors(*arrays, beta=beta))
    found = merging_of(Problem.parse(model, STATE, TIMES), False).quadratures
    assert {tuple(x.kind.spins) for x in found} == {
        tuple(np.flatnonzero(kind == k)) for k in range(3)
    }
    few = merged(model, 24).bath
    assert few.correlation(TIMES) == approx(model.bath.correlation(TIMES), abs=1e-6)


def test_groups_keep_the_spread_of_strengths_that_depend_on_the_frequency():
    rng = np.random.default_rng(4)
    omega = np.append(rng.uniform(0.2, 1, 30_000), rng.uniform(2, 3, 10_000))
    g = np.where(omega < 1.5, rng.uniform(0, 1, 40_000), rng.uniform(2, 2.5, 40_000)) * omega / 500
    model = sq.Model(X, [Z, 0, 0], sq.SpinBath(g, omega))
    merging = merging_of(Problem.parse(model, STATE, TIMES), False)
    nodes = merging.quadratures[0].nodes(20, 3)
    for power, error in (2, 1e-9), (4, 1e-4), (6, 7e-3):  # one strength misses the last by 0.015
        assert nodes.copies @ nodes.strength**power == approx((g**power).sum(), rel=error, abs=0)
