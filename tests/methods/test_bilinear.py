"""Quadrupole terms, pairs and sequences, against dense evolution."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.model.bilinear import Pairs
from spinqsd_tn.model.problem import Problem
from tests import reference
from tests.packages import given, settings, st

X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
TIMES = np.array([0, 0.3, 0.55, 1])


def random_bath(seed, j, channels=1, pairs=1.0, by_level=False, polarization=None):
    rng, n = np.random.default_rng(seed), len(j)
    Q = rng.normal(size=(n, 3, 3)) / np.reshape(j, (-1, 1, 1))
    entries = [
        (*rng.permutation(x), pairs * rng.normal(size=(3, 3)) / 2)
        for x in itertools.combinations(range(n), 2)
    ]
    bath = sq.SpinBath.from_tensors(
        rng.normal(size=(n, channels, 3)) / 2,
        rng.normal(size=(n, 3)),
        j,
        polarization=rng.uniform(-0.5, 0.5, (n, 3)) if polarization is None else polarization,
        quadrupole=(Q + Q.mT) / 4,
        pairs=entries,
    )
    if not by_level:
        return bath
    Q = rng.normal(size=(n, 1 + channels, 3, 3)) / 4
    tensors = pairs * rng.normal(size=(len(entries), 1 + channels, 3, 3)) / 3
    spins = np.array([x[:2] for x in entries])
    return bath.changed(quadrupole=Q + Q.mT, pairs=Pairs(spins, tensors) or None)


def general(bath, **options):
    own = reference.random_model(2, d=2, j=bath.j, channels=bath.coupling.shape[1], **options)
    keywords = {"pulses": own.pulses, "breakpoints": own.breakpoints, "loss": own.loss}
    return sq.Model(own.H, own.L, bath, **keywords)


def assert_dense(model, method, atol, state=None, spins=True):
    state = reference.random_state(1, model.dimension, 2) if state is None else state
    found = sq.solve(model, state, TIMES, method=method, bath_spins=spins)
    expected = reference.trace(model, state, TIMES)
    np.testing.assert_allclose(found.states, expected.states, rtol=0, atol=atol)
    if spins:
        np.testing.assert_allclose(found.bath_spins, expected.spins, rtol=0, atol=3 * atol)


def test_the_tensors_mean_what_the_manual_says():
    T, Q = np.arange(9.0).reshape(3, 3), np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, -5]])
    bath = sq.SpinBath.from_tensors(
        np.ones((2, 1, 3)), [0, 0, 0], [0.5, 1], beta=0, quadrupole=Q, pairs=[(1, 0, T), (0, 1, Q)]
    )
    first, second = np.kron(sq.jmat(0.5), np.eye(3)), np.kron(np.eye(2), sq.jmat(1))
    terms = (second, T, first), (first, Q, second), (second, Q, second)
    expected = sum(np.einsum("aij,ab,bjk->ik", *x) for x in terms)
    found = Problem.parse(sq.Model(Z, [Z], bath), [1, 0], [0]).bilinear.matrix([1, 2])
    np.testing.assert_allclose(found, np.kron(np.eye(2), expected), atol=1e-13)


@pytest.mark.parametrize("by_level", [False, True])
@pytest.mark.parametrize("pairs", [0, 1])
@pytest.mark.parametrize("options", [{}, {"pulses": True, "loss": True}, {"drive": True}], ids=str)
def test_exact(options, pairs, by_level, kernels):
    model = general(random_bath(1, [0.5, 1.5, 1], 2, pairs, by_level), **options)
    assert_dense(model, sq.Exact(dt=0.02 if model.drives else None), 1e-7)


@pytest.mark.parametrize("j", [[0.5] * 2, [0.5] * 7, [1, 0.5, 4.5, 0.5, 0.5]], ids=str)
def test_the_series_gathers_every_pair_once(j):
    model = general(random_bath(2, j, 2, by_level=True, polarization=[0, 0.6, 0.8]), drive=True)
    assert_dense(model, sq.Exact(dt=0.02), 1e-6, spins=False)


@pytest.mark.parametrize("conserving", [True, False])
def test_equal_spins_and_blocks_of_jz_respect_the_terms(conserving):
    tensor = np.diag([1.0, 1 if conserving else 0, -2])
    Q = [tensor, tensor, *[0 * tensor] * 4]
    bath = sq.SpinBath.from_tensors(
        np.tile(np.eye(3), (6, 1, 1)),
        [0, 0, 0.3],
        [1, 1, 0.5, 0.5, 0.5, 0.5],
        polarization=[0, 0, -0.3],
        quadrupole=Q,
        pairs=[(3, 1, tensor + np.cross(np.eye(3), [0, 0, 1]))],
    )
    assert_dense(sq.Model(Z, sq.jmat(0.5), bath), sq.Exact(), 1e-8, [1, 0])


@pytest.mark.parametrize("pairs", [0, 1])
def test_two_radicals_are_apart_only_without_pairs(pairs):
    bath = random_bath(3, [1, 1, 0.5, 1], 6, pairs)
    own = np.kron([[1, 0], [1, 0], [0, 1], [0, 1]], np.ones(3))[..., None]
    L = [*np.kron(sq.jmat(0.5), np.eye(2)), *np.kron(np.eye(2), sq.jmat(0.5))]
    model = sq.Model(L[2] + L[5], L, bath.changed(coupling=own * bath.coupling))
    assert_dense(model, sq.Exact(), 1e-8)


@pytest.mark.parametrize("by_level", [False, True])
@pytest.mark.parametrize("j", [[1, 1, 0.5], [4.5, 0.5]], ids=["14N", "73Ge"])
def test_direct_mps_converges_to_dense_evolution(j, by_level):
    model, errors = general(random_bath(4, j, 2, 0, by_level)), []
    expected = reference.trace(model, [1, 0], TIMES).states
    for dt in 0.01, 0.005:
        method = sq.DirectMPS(32, thermal="purify", dt=dt, spins_per_site=1)
        errors.append(abs(sq.solve(model, [1, 0], TIMES, method=method).states - expected).max())
    assert errors[1] < 2e-5 and errors[0] / errors[1] == pytest.approx(4, abs=0.1)


def dephasing(bath, **keywords):
    """Three levels in three spaces, with a drive."""
    L = [np.diag([1.0, 0.2, -1]), np.diag([0.5, -1, 0])][: bath.coupling.shape[1]]
    H = np.diag([0.3, 1, -2])
    return sq.Model(H if "sequence" in keywords else [H, [L[0], np.cos]], L, bath, **keywords)


CYCLE, MIX = np.roll(np.diag([1, 1j, -1]), 1, 0), expm(1j * sq.jmat(1)[0])
PULSES = [(0, MIX), (0.2, CYCLE), (0.3, CYCLE), (0.7, CYCLE[::-1]), (1, MIX)]


@pytest.mark.parametrize("by_level", [False, True])
def test_dephasing_with_quadrupole_terms(by_level):
    bath = random_bath(5, [1, 0.5, 1.5], 2, 0, by_level)
    model = dephasing(bath, pulses=PULSES, loss=np.diag([0.5, 0, 0.2]))
    assert_dense(model, sq.Dephasing(dt=0.02), 1e-8)


def test_a_level_that_couples_through_its_quadrupole_term_alone():
    bath = random_bath(5, [1, 1], 1, 0, by_level=True).changed(coupling=np.zeros((2, 1, 3)))
    for method in sq.Dephasing(dt=0.02), sq.Exact(dt=0.02):
        assert_dense(dephasing(bath), method, 1e-7)


@pytest.mark.parametrize("by_level", [False, True])
def test_clusters_at_full_order_are_exact(by_level):
    model = dephasing(random_bath(6, [0.5, 1, 0.5, 0.5], 2, 1, by_level), pulses=PULSES)
    assert_dense(model, sq.Clusters(4, dt=0.02), 1e-8, spins=False)


@pytest.mark.parametrize("keywords", [{}, {"sequence": [(0.25, X), (0.75, Y)]}], ids=list)
def test_clusters_of_six_coupled_spins_equal_exact(keywords):
    call = sq.Model(Z, [Z], random_bath(7, [0.5] * 6), **keywords), [1, 1], np.linspace(0, 3, 7)
    exact, full = (sq.solve(*call, method=x).states for x in (sq.Exact(), sq.Clusters(6)))
    assert abs(full - exact).max() < 1e-12


def test_a_diverging_expansion_says_from_when():
    model = sq.Model(Z, [Z], random_bath(7, [0.5] * 6, polarization=[0, 0, 0]))
    call = model, [1, 1], np.linspace(0, 3, 31)
    with pytest.warns(
        sq.AccuracyWarning, match="diverges at order 2, so values from t = "
    ) as caught:
        found = sq.solve(*call, method=sq.Clusters(2))
    first = (found.diagnostics["overlap"] > 0.05).argmax()
    assert f"t = {found.times[first]:.4g} on are NaN" in str(caught[0].message)
    error = abs(found.states - sq.solve(*call, method=sq.Exact()).states).max((1, 2))
    assert first > 5 and error[:first].max() < 0.05
    assert np.isnan(found.states[first:]).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_full_order_never_diverges(seed):
    model = sq.Model(Z, [Z], random_bath(seed, [0.5] * 5, polarization=[0, 0, 0]))
    call = model, [1, 1], np.linspace(0, 10, 31)
    full, exact = (sq.solve(*call, method=x).states for x in (sq.Clusters(5), sq.Exact()))
    assert abs(full - exact).max() < 1e-10


@pytest.mark.parametrize("sequence", [(), [(0.5, X)]])
@pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
def test_the_last_order_is_the_change_from_the_order_below(sequence):
    model = sq.Model(Z, [Z], random_bath(3, [0.5, 1, 0.5, 0.5]), sequence=sequence)
    found = [sq.solve(model, [1, 1], TIMES, method=sq.Clusters(k)) for k in range(1, 5)]
    assert not found[0].diagnostics["last_order"].any()
    for lower, higher in itertools.pairwise(found):
        change = 2 * abs(higher.states - lower.states)[:, 0, 1]
        assert change.max() > 1e-4
        assert higher.diagnostics["last_order"] == pytest.approx(change, abs=1e-12)


def test_an_order_that_still_changes_much_warns_unless_it_is_the_full_one():
    bath = random_bath(2, [0.5] * 4, pairs=0.25, polarization=[0, 0, 0])
    call = sq.Model(Z, [Z], bath, sequence=[(0.5, X)]), [1, 1], [0, 2, 8]
    with pytest.warns(sq.AccuracyWarning, match="not converged at order 3, first at t = 8:"):
        found = sq.solve(*call, method=sq.Clusters(3))
    assert abs(found.states - sq.solve(*call, method=sq.Exact()).states).max() > 0.01
    three = sq.Model(Z, [Z], random_bath(7, [0.5] * 3, polarization=[0, 0, 0]))
    full = sq.solve(three, [1, 1], np.linspace(0, 9, 31), method=sq.Clusters(3))
    assert full.diagnostics["last_order"].max() > 0.1


@pytest.mark.parametrize("seed", range(4))
def test_tol_raises_the_order_until_it_holds(seed):
    bath = random_bath(seed, [0.5] * 7, pairs=0.25, polarization=[0, 0, 0])
    call = sq.Model(Z, [Z], bath, sequence=[(0.5, X)]), [1, 1], np.linspace(0, 1.2, 7)
    exact, second = (sq.solve(*call, method=x).states for x in (sq.Exact(), sq.Clusters(2)))
    found = sq.solve(*call, method=sq.Clusters(), tol=3e-5)
    assert 2 < found.method.order < 7
    assert abs(found.states - exact).max() < 3e-5 < abs(second - exact).max()


def test_clusters_with_lindblad_operators():
    model = sq.Model(Z, [Z], random_bath(8, [1, 0.5]), c_ops=[Z / 2], pulses=[(0.4, X)])
    found = [sq.solve(model, [1, 1], TIMES, method=x).states for x in (sq.Exact(), sq.Clusters())]
    np.testing.assert_allclose(*found, rtol=0, atol=1e-10)


@pytest.mark.parametrize("method", [sq.Exact(), sq.Clusters(3), sq.Dephasing()], ids=repr)
@pytest.mark.parametrize("polarization", [None, [0, 0, 0]], ids=str)
def test_a_sequence_is_one_run_for_each_duration(method, polarization, kernels):
    coupled = not isinstance(method, sq.Dephasing)
    model = dephasing(
        random_bath(9, [0.5, 2.5, 0.5], 2, coupled, True, polarization), sequence=PULSES
    )
    state = reference.random_state(1, 3, 2)
    found = sq.solve(model, state, TIMES, method=method).states
    np.testing.assert_allclose(found, reference.echoes(model, state, TIMES), rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", [sq.Exact(), sq.Clusters(), sq.Dephasing()], ids=repr)
@pytest.mark.parametrize("times", [[0], [0, 0.7]], ids=str)
def test_a_sequence_at_one_duration(method, times):
    model = dephasing(random_bath(9, [0.5, 1], 2, 0), sequence=PULSES)
    state = reference.random_state(1, 3, 2)
    found = sq.solve(model, state, times, method=method).states
    np.testing.assert_allclose(found, reference.echoes(model, state, times), rtol=0, atol=1e-8)


def test_exact_takes_a_sequence_that_mixes_the_levels():
    own = general(sq.SpinBath([0.5] * 3, 1.0, beta=1), pulses=True)
    model = sq.Model(own.H, own.L, own.bath, sequence=own.pulses)
    found = sq.solve(model, [1, 0], TIMES, tol=1e-8).states
    np.testing.assert_allclose(found, reference.echoes(model, [1, 0], TIMES), rtol=0, atol=1e-8)


@settings(max_examples=15, suppress_health_check=["function_scoped_fixture"])
@given(st.integers(1, 21), st.integers(0, 99))
def test_a_periodic_sequence_of_any_length(kernels, count, seed):
    sequence = [((k + 0.5) / count, (X, Y)[k % 2]) for k in range(count)]
    call = (
        sq.Model(Z, [Z], random_bath(seed, [0.5, 1], pairs=0), sequence=sequence),
        [1, 1],
        9 * TIMES,
    )
    found = [sq.solve(*call, method=x).states for x in (sq.Exact(), sq.Dephasing())]
    np.testing.assert_allclose(*found, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("method", "term", "others"),
    [
        (sq.HierarchyMPS(), "quadrupole", "Clusters, Dephasing, DirectMPS, Exact"),
        (sq.Hierarchy(2), "pairs", "Clusters, Exact"),
        (sq.Exact(readout="nonlinear"), "pairs", "Clusters, Exact"),
        (sq.Dephasing(readout="linear"), "quadrupole", "Clusters, Dephasing, DirectMPS, Exact"),
        (sq.DirectMPS(integrator="tdvp"), "quadrupole", "Clusters, Dephasing, DirectMPS, Exact"),
    ],
    ids=repr,
)
def test_a_refusal_names_the_term_and_who_takes_it(method, term, others):
    bath = random_bath(1, [0.5, 0.5] if term == "pairs" else [1])
    with pytest.raises(ValueError, match=f"with {term}. .* these do: {others}, Semiclassical\\."):
        sq.solve(sq.Model(Z, [Z], bath), [1, 1], TIMES, method=method, ntraj=2)


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"quadrupole": np.ones((3, 3, 3))}, r"quadrupole must have shape \(2, 3, 3\)"),
        ({"quadrupole": np.eye(3, k=1)}, "symmetric"),
        ({"pairs": [(0, 0, np.eye(3))]}, r"pairs\[0\] must join two different"),
        ({"pairs": [(0, 1, np.eye(3)), (0, 2, np.eye(3))]}, r"pairs\[1\] must join"),
        ({"pairs": [(-1, 0, np.eye(3))]}, r"pairs\[0\] must join"),
        ({"pairs": [(0, 1, 2.0)]}, "3 × 3"),
        ({"pairs": (0, 1, np.eye(3))}, r"must be \(i, k, T\)"),
        ({"pairs": [(0, 1, np.full((3, 3), np.nan))]}, "pairs"),
    ],
)
def test_bad_terms(keywords, text):
    with pytest.raises((ValueError, TypeError), match=text):
        sq.SpinBath.from_tensors(np.ones((2, 1, 3)), [0, 0, 1], 1, beta=0, **keywords)


def test_bad_sequences():
    bath = sq.SpinBath([1.0], 1.0)
    for keywords, text in [
        ({"sequence": [(2, X)]}, "fractions"),
        ({"sequence": [(0.5, [X / 2])]}, "unitaries"),
        ({"sequence": [(0.5, X)], "loss": np.eye(2)}, "cannot have loss"),
    ]:
        with pytest.raises(ValueError, match=text):
            sq.Model(Z, [Z, 0, 0], bath, **keywords)
    model = sq.Model(Z, [Z, 0, 0], bath, sequence=[(0.5, X)])
    with pytest.raises(ValueError, match="must start at 0"):
        sq.solve(model, [1, 1], [1, 2])
    with pytest.raises(ValueError, match="no Integral"):
        sq.solve(model, [1, 1], [0, 2], [sq.Integral(X)])
    with pytest.raises(ValueError, match="no sequence"):
        sq.correlation(model, [1, 1], [0, 2], [0, 1], X, X)


def test_a_file_keeps_the_terms(tmp_path):
    model = dephasing(random_bath(1, [0.5, 1], 2, by_level=True), sequence=PULSES)
    call = {"method": sq.Clusters(), "checkpoint": tmp_path / "run.nc"}
    result = sq.solve(model, [1, 1, 1], TIMES, **call)
    loaded = sq.load(tmp_path / "run.nc")
    assert loaded.method == result.method and loaded._record.difference(result._record) is None
    np.testing.assert_array_equal(loaded.diagnostics["overlap"], result.diagnostics["overlap"])
    other = model.changed(bath=model.bath.changed(pairs=None))
    with pytest.raises(ValueError, match="bath"):
        sq.solve(other, [1, 1, 1], TIMES, **call)
