"""Clusters in the mean field of sampled states, against dense evolution."""

import itertools

import numpy as np
import pytest

import spinqsd_tn as sq
from tests import reference
from tests.methods.test_bilinear import TIMES, X, Z, random_bath

pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
LEVELS, CYCLE = np.diag([1.0, 0, -1]), np.roll(np.eye(3), 1, 0)


def three_levels(bath, echo):
    timing = {"sequence": [(0.4, CYCLE)]} if echo else {"pulses": [(0.4, CYCLE)]}
    return sq.Model(0.3 * LEVELS, [LEVELS], bath, **timing)


def dense(model, state, times):
    if model.sequence:
        return reference.echoes(model, state, times)
    return reference.trace(model, state, times).states


def sampled(model, state, times, order, ntraj, **keywords):
    method = sq.Clusters(order, mean_field=True)
    return sq.solve(
        model, state, times, method=method, ntraj=ntraj, seed=1, keep_runs=True, **keywords
    )


def dipoles(seed, count):
    """An echo among spins that couple to each other as strongly as to the qubit."""
    rng = np.random.default_rng(seed)
    pairs = [
        (i, k, rng.normal() ** 3 / 4 * np.diag([1, 1, -2]))
        for i, k in itertools.combinations(range(count), 2)
    ]
    coupling = rng.normal(size=(count, 1, 1)) * [0, 0, 1]
    bath = sq.SpinBath.from_tensors(coupling, [0, 0, 0], beta=0, pairs=pairs)
    return sq.Model(0 * Z, [Z / 2], bath, sequence=[(0.5, X)])


@pytest.mark.parametrize("echo", [False, True])
def test_at_full_order_every_trajectory_is_exact(echo, kernels):
    model, state = (
        three_levels(random_bath(1, [0.5, 1, 0.5], by_level=True), echo),
        np.ones(3) / 3**0.5,
    )
    result = sampled(model, state, TIMES, 3, 2)
    assert abs(result.runs_states - dense(model, state, TIMES)).max() < 1e-8


@pytest.mark.parametrize("echo", [False, True])
def test_pairs_are_averaged_over_the_levels_of_the_third_spin_and_then_divided(echo):
    rng, j = np.random.default_rng(2), np.array([0.5, 1, 0.5])
    coupling, beta = rng.normal(size=(3, 1, 3)) / 2, 0.6
    fields = np.array([[0, 0, 1], [1.5, 0, 0], [0, -1, 1.0]])
    tensors = {x: 0.7 * rng.normal(size=(3, 3)) for x in itertools.combinations(range(3), 2)}
    tensors |= {(k, i): T.T for (i, k), T in tensors.items()}
    axes = fields / np.linalg.norm(fields, axis=1)[:, None]
    levels = [np.arange(-x, x + 1) for x in j]
    weights = [np.exp(beta * m) / np.exp(beta * m).sum() for m in levels]
    polarization = (
        np.array([w @ m for w, m in zip(weights, levels, strict=True)])[:, None] * axes / j[:, None]
    )

    def model(spins, shift):
        pairs = [
            (a, b, tensors[spins[a], spins[b]])
            for a, b in itertools.combinations(range(len(spins)), 2)
        ]
        own = coupling[spins], fields[spins] + shift, j[spins]
        bath = sq.SpinBath.from_tensors(*own, polarization=polarization[spins], pairs=pairs)
        return sq.Model(0 * Z, [Z], bath, sequence=[(0.5, X)] * echo)

    def averaged(spins):
        others, total = [k for k in range(3) if k not in spins], 0
        for drawn in itertools.product(*(zip(levels[k], weights[k], strict=True) for k in others)):
            frozen = [(k, m * axes[k]) for k, (m, _) in zip(others, drawn, strict=True)]
            shift = [sum(tensors[i, k] @ vector for k, vector in frozen) for i in spins]
            rho = dense(model(spins, shift), np.ones(2) / 2**0.5, TIMES)
            total = total + np.prod([w for _, w in drawn]) * 2 * rho[:, 0, 1]
        return total

    pairs, singles = (
        [averaged(list(x)) for x in itertools.combinations(range(3), k)] for k in (2, 1)
    )
    expected, whole = np.prod(pairs, 0) / np.prod(singles, 0), model([0, 1, 2], 0)
    runs = 2 * sampled(whole, [1, 1], TIMES, 2, 400).runs_states[..., 0, 1]
    noise = runs.std(0) / 20
    assert (abs(runs.mean(0) - expected) < 3 * noise + 1e-9).all()
    plain = 2 * sq.solve(whole, [1, 1], TIMES, method=sq.Clusters(2)).states[:, 0, 1]
    assert abs(plain - expected).max() > 10 * noise.max()


@pytest.mark.parametrize("echo", [False, True])
def test_every_trajectory_is_a_state_where_the_plain_expansion_diverges(echo):
    model = three_levels(random_bath(3, [0.5] * 5, pairs=2, polarization=np.zeros(3)), echo)
    call = model, np.ones(3), np.linspace(0, 6, 25)
    assert np.isnan(sq.solve(*call, method=sq.Clusters(2)).states[-1]).any()
    assert np.linalg.eigvalsh(sampled(*call, 2, 4).runs_states).min() > -1e-12


def test_a_spin_whose_coherence_vanishes_keeps_that_of_the_bath_small():
    coupling = np.array([1, 0.1, 0.15, 0.2, 0.25])[:, None, None] * [0, 0, 1]
    pairs = [(0, k, np.diag([0.04, 0.04, 0])) for k in range(1, 5)]
    bath = sq.SpinBath.from_tensors(coupling, [0, 0, 0], beta=0, pairs=pairs)
    call = sq.Model(0 * Z, [Z], bath), np.ones(2) / 2**0.5, np.array([0, np.pi / 2 + 1e-6])
    assert np.isnan(sq.solve(*call, method=sq.Clusters(2)).states[-1]).any()
    assert abs(sampled(*call, 2, 2).states - dense(*call)).max() < 1e-3


@pytest.mark.parametrize("echo", [False, True])
def test_a_trajectory_depends_on_neither_its_batch_nor_its_device(echo, device):
    call = three_levels(random_bath(4, [0.5, 0.5, 1]), echo), np.ones(3), TIMES, 2, 3
    together, alone = sampled(*call), sampled(*call, batch_size=1, device=device)
    np.testing.assert_allclose(alone.runs_states, together.runs_states, rtol=0, atol=1e-10)
    assert together.runs_states.std(0).max() > 1e-4


def test_tol_samples_only_where_the_plain_expansion_fails(tmp_path):
    model, state = dipoles(5, 6), np.ones(2) / 2**0.5
    for end, mean_field in (0.5, False), (8, True):
        times = np.linspace(0, end, 5)
        result = sq.solve(model, state, times, [X], method=sq.Clusters(2), tol=0.2, seed=1)
        exact = 2 * dense(model, state, times)[:, 0, 1].real
        assert bool(result.method.mean_field) is mean_field
        assert (abs(result.expect[0] - exact) <= result.error[0] + 1e-9).all()
    result.save(tmp_path / "echo.nc")
    assert sq.load(tmp_path / "echo.nc").method == result.method


def test_a_bath_with_no_pairs_has_no_mean_field():
    bath = sq.SpinBath([0.3, 0.4], [1, 2], beta=1)
    for sequence in [], [(0.5, X)]:
        call = sq.Model(Z, [Z, 0, 0], bath, sequence=sequence), np.ones(2) / 2**0.5, TIMES
        assert abs(sampled(*call, 2, 2).runs_states - dense(*call)).max() < 1e-8


def test_mean_field_must_be_true_or_false():
    with pytest.raises((TypeError, ValueError), match="mean_field"):
        sq.Clusters(mean_field=20)
