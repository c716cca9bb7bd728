"""Each kernel against PyTorch, in both layouts, on awkward shapes and strides."""

import numpy as np
import pytest
import torch

from spinqsd_tn.kernels.cpu.runner import CompiledRunner, lanes
from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.mps import linalg
from spinqsd_tn.mps.split import split, subspace_iteration
from spinqsd_tn.mps.tebd import gated_product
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


def rearranged_qr(tensor, order):
    matrix = tensor.permute(0, *order).flatten(1, 2)
    return *linalg.qr(matrix), *linalg.qr(matrix.conj())


@every_layout
@pytest.mark.parametrize("order", [(1, 2, 3), (2, 1, 3), (2, 3, 1), (3, 1, 2)], ids=str)
def test_qr_of_rearranged_tensors(dtype, across, order):
    assert_like_torch(rearranged_qr, dtype, across, drawn(0, dtype, (BATCH, 3, 4, 5)), order)


@every_layout
def test_qr_keeps_the_digits_of_small_columns(dtype, across):
    (matrix,) = drawn(0, dtype, (BATCH, 24, 7))
    sizes = 0.1 ** torch.tensor([4, 0, 12, 2, 8, 10, 6], dtype=dtype.to_real())
    q, r = compiled(linalg.qr, dtype, across, [matrix * sizes])
    assert (q @ r / sizes - matrix).abs().max() < 30 * torch.finfo(dtype).eps


@every_layout
@pytest.mark.parametrize("depth", [8, 75, 200])
def test_long_sums_keep_the_digits_of_small_rows_and_columns(dtype, across, depth):
    a, b = drawn(0, dtype, (BATCH, 9, depth), (BATCH, depth, 11))
    rows, columns = (0.1 ** torch.arange(n, dtype=dtype.to_real()) for n in (9, 11))
    found = compiled(torch.bmm, dtype, across, [a * rows[:, None], b * columns])
    error = found / rows[:, None] / columns - a.cdouble() @ b.cdouble()
    assert error.abs().max() < 3 * depth * torch.finfo(dtype).eps


def sum_over_a_joined_axis(gate, x):
    y = contract("rsk,rakc->rsac", gate, x).flatten(1, 2)
    return y, y.mH @ y, y.reshape(y.shape[0], 4, 36) @ y.reshape(y.shape[0], 36, 4)


@every_layout
def test_a_product_with_gaps_in_its_rows_can_be_read_in_any_shape(dtype, across):
    batched = drawn(0, dtype, (BATCH, 3, 2), (BATCH, 3, 2, 16))
    assert_like_torch(sum_over_a_joined_axis, dtype, across, batched, slack=1000)


def iterated(matrix, count):
    return subspace_iteration(matrix, linalg.squares(matrix).sum(1), count)


@every_layout
@given(SIZES, st.integers(2, 30), SIZES, SEEDS)
def test_the_subspace_iteration(dtype, across, count, rows, columns, seed):
    (matrix,) = drawn(seed, dtype, (BATCH, count + rows, count + columns - 1))
    matrix = matrix / linalg.norms(matrix)[:, None, None]
    assert_like_torch(iterated, dtype, across, [matrix], count, slack=10)


@every_layout
@given(st.integers(1, 9), st.integers(0, 9), st.integers(0, 20), st.booleans(), SEEDS)
def test_a_split_is_exact_if_the_rank_fits(dtype, across, bond, rank, decades, mix, seed):
    """The singular values are graded, and with `mix` the norms of the columns do not show it."""
    rank, columns = min(rank, bond), 2 * bond
    left, right = drawn(seed, dtype, (BATCH, 4 * bond, rank), (BATCH, rank, columns))
    values = 0.1 ** torch.linspace(0, decades, rank, dtype=dtype.to_real())
    theta = left * values @ (right if mix else right.triu()) / columns
    isometry, rest, _, _ = compiled(split, dtype, across, [theta], bond, None)
    eps = 50 * torch.finfo(dtype).eps
    assert (isometry.mH @ isometry - torch.eye(bond)).abs().max() < eps
    assert (isometry @ rest - theta).abs().max() < eps


@every_layout
def test_a_split_does_not_depend_on_how_the_others_rank_their_columns(dtype, across):
    (theta,) = drawn(0, dtype, (BATCH, 32, 16))
    among_others = compiled(split, dtype, across, [theta], 8, None).rest
    among_copies = compiled(split, dtype, across, [theta[[5] * BATCH]], 8, None).rest
    assert torch.equal(among_others[5], among_copies[0])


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


@every_layout
@given(*[st.integers(1, 5)] * 5, st.booleans(), SEEDS)
def test_a_gate_on_each_level_of_the_system(dtype, across, a, b, c, d, q, shared, seed):
    shapes = (BATCH, a, d, 1, b), (BATCH, b, q, 1, c), (1 if shared else BATCH, d, q, q)
    centre, site, gate = drawn(seed, dtype, *shapes)
    batched, rest = ([centre, site], [gate]) if shared else ([centre, site, gate], [])
    assert_like_torch(lambda x, y, g: gated_product(g, x, y), dtype, across, batched, *rest)
