from typing import NamedTuple

import numpy as np
import pytest
import torch

from spinqsd_tn.mps import linalg
from spinqsd_tn.mps.measure import smallest_weight
from spinqsd_tn.mps.split import split
from spinqsd_tn.mps.state import full_bonds
from spinqsd_tn.mps.taylor import Series, back_and_forth
from tests.packages import given, st


def with_singular_values(values, rows, columns, seed=0):
    generator = torch.Generator().manual_seed(seed)
    u, v = (
        torch.linalg.qr(torch.randn(3, n, len(values), dtype=torch.cdouble, generator=generator))[0]
        for n in (rows, columns)
    )
    return u * torch.tensor(values, dtype=torch.double) @ v.mH


@given(st.integers(1, 6), st.integers(0, 6), st.integers(0, 6), st.integers(0, 99))
def test_the_cuda_qr_factors_matrices_of_any_rank(columns, extra, rank, seed):
    matrix = with_singular_values(
        [1.0 * (k < rank) for k in range(columns)], columns + extra, columns, seed
    )
    q, r = linalg.compact_qr(matrix)
    assert (q @ r - matrix).abs().max() < 1e-13
    assert (q.mH @ q - torch.eye(columns)).abs().max() < 1e-13
    assert not r.tril(-1).any()


@pytest.mark.parametrize(("rows", "columns", "rank"), [(257, 4, 4), (800, 9, 3), (700, 128, 128)])
def test_a_tall_qr_in_blocks_has_the_gauge_of_lapack(rows, columns, rank, monkeypatch):
    monkeypatch.setattr(linalg, "_BATCHED_COUNT", 3)
    matrix = with_singular_values([1.0 * (k < rank) for k in range(columns)], rows, columns)
    (q, r), expected = linalg.compact_qr(matrix), torch.linalg.qr(matrix)
    assert (q.mH @ q - torch.eye(columns)).abs().max() < 1e-13
    assert (q - expected.Q)[:, :, :rank].abs().max() < 1e-13
    assert (r - expected.R).abs().max() < 1e-13


@pytest.mark.parametrize("dtype", [torch.cdouble, torch.cfloat])
@pytest.mark.parametrize(("rows", "columns"), [(64, 20), (20, 64), (80, 40), (40, 80)])
def test_the_batched_svd_resolves_small_values_of_a_padded_matrix(rows, columns, dtype):
    values = [*10.0 ** -np.arange(6), *[0] * (min(rows, columns) - 6)]
    theta = with_singular_values(values, rows, columns).to(dtype)
    vectors, found = linalg._batched_left_singular(theta)
    assert (found - torch.tensor(values)).abs().max() < 5e-7
    assert (linalg.squares(vectors.mH @ theta).sum(2).sqrt() - found).abs().max() < 5e-7


def test_the_fast_split_loses_little_more_than_the_svd():
    values = 0.5 ** np.arange(16)
    theta = with_singular_values(values, 16, 24)
    isometry, rest, total, kept = split(theta, 8, 0.0)
    lost = linalg.norms(theta - isometry @ rest) ** 2
    assert (lost < 1.2 * (values[8:] ** 2).sum()).all()
    assert torch.allclose(total - kept.sum(1), lost)


def test_each_trajectory_has_its_own_cutoff():
    theta = torch.cat([with_singular_values(v, 6, 6)[:1] for v in ([1, 1e-3, 0], [1, 0.5, 0.1])])
    assert (split(theta, 5, 1e-4).kept > 0).sum(1).tolist() == [1, 3]


def test_a_failed_svd_falls_back_for_the_affected_trajectory_alone(monkeypatch):
    theta, fast, served = with_singular_values([1, 0.1], 4, 4), torch.linalg.svd, []

    def failing(matrices, **keywords):
        if (matrices == theta[1]).all(2).all(1).any():
            raise torch.linalg.LinAlgError
        served.append(len(matrices))
        return fast(matrices, **keywords)

    monkeypatch.setattr(torch.linalg, "svd", failing)
    isometry, rest, _, _ = split(theta, 4, 1e-9)
    assert sum(served) == 2
    assert (isometry @ rest - theta).abs().max() < 1e-14


def test_the_smallest_weight_is_that_of_the_last_schmidt_state():
    triangle = torch.linalg.qr(with_singular_values([1, 0.3, 0.01], 3, 3))[1]
    assert smallest_weight([triangle]).numpy() == pytest.approx(1e-4 / 1.0901, rel=0.01)


def test_bonds_are_limited_from_both_sides():
    assert full_bonds(2, [[], [2, 2, 2, 2, 2, 2]], 6) == [[], [2, 4, 6, 6, 4, 2]]


@pytest.mark.parametrize("phase", [0.05, 0.5, 5])
@pytest.mark.parametrize("sites", [2, 2000])
def test_going_forwards_and_back_at_every_site_keeps_the_norm(phase, sites):
    series, products = Series.choose(phase, phase, sites), []
    for z in (1j * phase, -1j * phase):
        y = 1
        for c in series.of(z).factors:
            y = 1 + c * y
        products.append(y**series.pieces)
    assert abs(np.prod(products) ** sites - 1) < 2e-5


class Dense(NamedTuple):
    H: torch.Tensor

    def horner(self, start, c, x):
        return start + c * self.H @ x


def test_a_joint_series_errs_only_as_far_as_the_site_leads_out_of_the_bond():
    rng = np.random.default_rng(0)
    H = torch.from_numpy(rng.normal(size=(6, 6)) + 0j)
    H, bond, A = (H + H.mH) / 4, torch.ones(3, 1).to(H.dtype), torch.eye(6, 3).to(H.dtype)
    outside = H - torch.block_diag(H[:3, :3], H[3:, 3:])

    def error(leak, z):
        site = H - (1 - leak) * outside
        series = Series(4, 1).of(z)._replace(joint=True)
        found = back_and_forth(bond, Dense(H[:3, :3]), A.matmul, Dense(site), series)
        expected = torch.matrix_exp(z * site) @ A @ torch.matrix_exp(-z * H[:3, :3]) @ bond
        return float(abs(found - expected).max())

    assert error(0, -0.7j) < 1e-14
    assert error(0.02, -0.7j) / error(0.01, -0.7j) == pytest.approx(2, rel=0.02)
    assert error(1, -0.1j) / error(1, -0.05j) == pytest.approx(32, rel=0.1)
