"""Each kernel against PyTorch, in both layouts, on awkward shapes and strides."""

import numpy as np
import pytest
import torch

from spinqsd_tn.kernels.cpu.runner import CompiledRunner, lanes
from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.mps import linalg
from spinqsd_tn.mps.split import split
from spinqsd_tn.spin import rotations
from tests.packages import given, st

BATCH = 19  # which fills no vector
SIZES, SEEDS = st.integers(1, 13), st.integers(0, 99)
every_layout = pytest.mark.parametrize(
    ("dtype", "across"),
    [(dtype, across) for dtype in (torch.cdouble, torch.cfloat) for across in (True, False)],
    ids=str,
)


def drawn(seed, dtype, *shapes):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, dtype=dtype, generator=generator) for shape in shapes]


def compiled(function, dtype, across, batched, *shared):
    runner = CompiledRunner(BATCH, lanes(dtype) if across else 1, dtype)
    return runner.read(function, *runner.place(batched), *shared)


def assert_like_torch(function, dtype, across, batched, *shared, slack=100):
    found, expected = (
        compiled(function, dtype, across, batched, *shared),
        function(*batched, *shared),
    )
    eps = slack * torch.finfo(dtype).eps
    torch.testing.assert_close(found, expected, rtol=eps, atol=eps, equal_nan=True)


def products(a, b, start, shared, scale):
    both = linalg.add_products(start, scale, (a, b), (a * a, b))
    return both, torch.bmm(b.mH, a.mH), a.conj() @ shared, start.mT @ a


@every_layout
@given(SIZES, SIZES, SIZES, SEEDS)
def test_products(dtype, across, m, k, n, seed):
    *batched, shared = drawn(seed, dtype, (BATCH, m, k), (BATCH, k, n), (BATCH, m, n), (k, n))
    assert_like_torch(products, dtype, across, batched, shared, 0.3 - 0.7j)


def contraction(a, b, order):
    turned = a.permute(0, *order).reshape(a.shape[0], -1, a.shape[order[-1]])
    summed = contract("bijk,bjl->blki", a, b)
    return turned.mH @ turned, summed, a.real.flatten(2) @ a.imag.flatten(2).mT


@every_layout
@given(st.tuples(*3 * [st.integers(1, 5)]), st.permutations([1, 2, 3]), SEEDS)
def test_products_of_rearranged_tensors(dtype, across, shape, order, seed):
    batched = drawn(seed, dtype, (BATCH, *shape), (BATCH, shape[1], 3))
    assert_like_torch(contraction, dtype, across, batched, tuple(order))


@every_layout
@given(st.integers(1, 20), st.integers(0, 70), SEEDS)
def test_qr_has_the_signs_of_lapack(dtype, across, columns, extra, seed):
    (matrix,) = drawn(seed, dtype, (BATCH, 2 * columns + extra, columns))
    q, r = compiled(linalg.qr, dtype, across, [matrix])
    eps = 300 * torch.finfo(dtype).eps
    torch.testing.assert_close((q, r), tuple(linalg.qr(matrix)), rtol=eps, atol=eps)


@every_layout
@given(st.integers(1, 9), st.integers(0, 9), st.integers(0, 9), st.integers(0, 40), SEEDS)
def test_qr_gives_an_isometry_at_any_rank_and_scale(dtype, across, n, extra, rank, decades, seed):
    left, right = drawn(seed, dtype, (BATCH, n + extra, rank), (BATCH, rank, n))
    matrix = left @ right * 0.1 ** torch.linspace(0, decades, n, dtype=dtype.to_real())
    q, r = compiled(linalg.qr, dtype, across, [matrix])
    eps = 200 * torch.finfo(dtype).eps
    assert (q.mH @ q - torch.eye(n)).abs().max() < eps
    assert (q @ r - matrix).abs().max() < eps
    assert not r.tril(-1).any()


def heaviest(matrix, count):
    return linalg.heaviest_columns(matrix, linalg.squares(matrix).sum(1), count)


@every_layout
@given(SIZES, SIZES, SIZES, SEEDS)
def test_each_trajectory_gets_its_own_heaviest_columns(dtype, across, rows, count, extra, seed):
    batched = drawn(seed, dtype, (BATCH, rows, count + extra - 1))
    assert_like_torch(heaviest, dtype, across, batched, count, slack=0)


@every_layout
def test_a_trajectory_that_is_not_finite_spoils_no_other(dtype, across):
    (theta,) = drawn(0, dtype, (BATCH, 16, 8))
    clean = compiled(split, dtype, across, [theta], 4, None).rest
    theta[3] = torch.nan
    rest = compiled(split, dtype, across, [theta], 4, None).rest
    assert rest[3].isnan().all()
    assert torch.equal(rest[4:], clean[4:]) and torch.equal(rest[:3], clean[:3])


@every_layout
@given(SIZES, SEEDS)
def test_triangular_inverses(dtype, across, n, seed):
    (matrix,) = drawn(seed, dtype, (BATCH, 2, n, n))
    assert_like_torch(linalg.triangular_inverse, dtype, across, [matrix.triu() + 9 * torch.eye(n)])


def sparse(a, b, terms):
    rows, left, right = map(torch.tensor, terms)
    return linalg.sparse_product(a, b, 7, rows, left, right), linalg.sum_into(b[:, right], rows, 9)


@every_layout
@given(st.lists(st.tuples(*3 * [st.integers(0, 6)]), min_size=1), SIZES, SIZES, SEEDS)
def test_sparse_products(dtype, across, terms, m, n, seed):
    batched = drawn(seed, dtype, (BATCH, m, 7), (BATCH, 7, n))
    assert_like_torch(sparse, dtype, across, batched, tuple(zip(*terms, strict=True)))


def arithmetic(z, x, c):
    parts = torch.cat([z / (z.conj() + 3), c - z * x, 2 / (x * x + 1).rsqrt()[:, :2]], 1)
    extremes = torch.stack([x.amax(1), x.amin(1), (1 / (x * 0)).nan_to_num(0, 0, 0).sum(1)], -1)
    return parts, extremes, x.exp(), x.clamp_min(0.1).log(), linalg.norms(z)


@every_layout
def test_arithmetic(dtype, across):
    z, x = drawn(1, dtype, (BATCH, 5), (BATCH, 5))
    assert_like_torch(arithmetic, dtype, across, [z, x.imag], 2j)


def waves(x):
    return x.sin(), x.cos()


@every_layout
@pytest.mark.parametrize("size", [1e-8, 1, 30, 1e4])
def test_sine_and_cosine_are_good_to_round_off(dtype, across, size):
    x = size * drawn(2, dtype.to_real(), (BATCH, 200))[0]
    assert_like_torch(waves, dtype, across, [x], slack=3 * max(size, 1))


@every_layout
@pytest.mark.parametrize("two_j", [1, 2, 7])
def test_rotations_of_any_spin(dtype, across, two_j):
    def turned(angle):
        rotation = rotations.turn(angle)
        vector = rotations.coherent(rotation, two_j)
        return rotations.wigner(rotation, two_j), vector, rotations.orthogonal(rotation)

    assert_like_torch(turned, dtype, across, drawn(3, dtype.to_real(), (BATCH, 4, 3)))


@every_layout
def test_single_trajectories_are_read_from_their_lanes(dtype, across):
    runner, runs = (
        CompiledRunner(BATCH, lanes(dtype) if across else 1, dtype),
        torch.tensor([18, 0, 9]),
    )
    a, b = drawn(4, dtype, (BATCH, 3, 4), (4, 2))
    found = runner.read_runs(runs, torch.matmul, runner.call(torch.conj, runner.place(a)), b)
    torch.testing.assert_close(found, a[runs].conj() @ b)


def test_a_routine_is_recorded_once_whatever_its_numbers():
    recorded = []

    @routine
    def scaled(x, factor):
        recorded.append(factor)
        return x * factor

    def twice(x, factor):
        return scaled(scaled(x, factor), factor + 1)

    x = drawn(5, torch.cdouble, (BATCH, 3))
    for factor in np.linspace(0, 1, 3):
        found = compiled(twice, torch.cdouble, True, x, factor)
        torch.testing.assert_close(found, x[0] * factor * (factor + 1))
    assert len(recorded) == 1


def test_a_branch_on_a_number_is_refused_rather_than_fixed():
    with pytest.raises(TypeError, match="branch"):
        compiled(
            lambda x, c: x if c else -x,
            torch.cdouble,
            True,
            drawn(6, torch.cdouble, (BATCH, 2)),
            1.0,
        )
