"""Seeded hot baths with unequal tensors, which `Exact` can still solve."""

import numpy as np

import spinqsd_tn as sq

TIMES = np.linspace(0, 40, 41)


def hot_bath(seed: int, fewest: int = 14, most: int = 20) -> tuple[sq.Model, np.ndarray, list]:
    """One electron or a pair, its state and its observables, each with a range of 1.

    The couplings' squares sum to 1. They fall evenly, fall exponentially or scatter.
    """
    rng = np.random.default_rng([seed, 31])
    n, S = int(rng.integers(fewest, most + 1)), sq.jmat(0.5)
    place = (np.arange(n) + rng.random(n)) / n
    sizes = [1.1 - place, np.exp(-rng.uniform(1, 4) * place), rng.lognormal(0, 0.7, n)]
    a = sizes[rng.integers(3)] * rng.choice([1, -1], n, p=[0.7, 0.3])
    noise = rng.normal(size=(n, 3, 3))
    A = a[:, None, None] * (np.eye(3) + rng.choice([0.02, 0.1, 0.3]) * (noise + noise.mT))
    A /= np.sqrt((A**2).sum() / 3)
    j = np.where(np.arange(n) < rng.integers(3) * (n < 19), 1, 0.5)
    field = rng.choice([0, 0.3, 1, 2]) * np.linalg.qr(rng.normal(size=(3, 1)))[0][:, 0]
    larmor = -rng.choice([0, 0.002, 0.05]) * field
    if rng.random() < 0.5:
        bath = sq.SpinBath.from_tensors(A, larmor, j, beta=0)
        return sq.Model(np.tensordot(field, S, 1), S, bath), np.array([1, 0]), list(S)
    first, second = np.kron(S, np.eye(2)), np.kron(np.eye(2), S)
    dipolar = np.einsum("a,aij,ajk->ik", np.array([1, 1, -2]), first, second)
    exchange, singlet = (first @ second).sum(0), np.array([0, 1, -1, 0]) / 2**0.5
    J, D = rng.choice([0, 0.2]) * rng.normal(size=2)
    H = np.tensordot(field, first + second, 1) + J * exchange + D * dipolar
    left = (rng.random(n) < 0.5)[:, None, None]
    bath = sq.SpinBath.from_tensors(np.hstack([A * left, A * ~left]), larmor, j, beta=0)
    return sq.Model(H, [*first, *second], bath), singlet, [np.outer(singlet, singlet)]
