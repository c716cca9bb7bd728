import numpy as np
import pytest
import torch
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.spin.labels import philox
from spinqsd_tn.spin.rotations import coherent, direction


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known-answer vectors of Random123 (Salmon et al.)
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_the_generator_is_philox(counter, key, expected):
    words = philox(tuple(np.array([word], np.uint64) for word in counter), key)
    assert tuple(int(word[0]) for word in words) == expected


def test_labels_depend_on_seed_trajectory_and_spin_alone():
    few = sq.SpinBath([1, 2], 1.0, beta=0.5).labels(3, np.array([7, 2**40]))
    many = sq.SpinBath([5, 6, 7], 1.0, beta=0.5).labels(3, np.array([0, 2**40, 7]))
    assert np.array_equal(few.z, many.z[[2, 1], :2])
    assert np.array_equal(few.initial, many.initial[[2, 1], :2])
    assert len(np.unique(many.z)) == 9


def test_labels_are_the_same_in_every_release():
    bath = sq.SpinBath.from_tensors(np.ones((2, 1, 3)), [0.3, -0.4, 1.0], [0.5, 1.5], beta=0.7)
    labels = bath.labels(2**40 + 1, np.array([5]))
    m, n = (direction(torch.tensor(s))[0, 1] for s in (labels.initial, labels.spinors))
    assert np.allclose(m, [-0.472063634259, 0.856490675486, -0.208757390326], atol=1e-11, rtol=0)
    assert np.allclose(n, [-0.03927190888, -0.129794996083, -0.990762825385], atol=1e-11, rtol=0)


@pytest.mark.parametrize("beta", [0, 1e-12, 0.8, 1e4, np.inf])
@pytest.mark.parametrize("j", [0.5, 1.5])
def test_initial_spins_average_to_the_thermal_state_and_labels_to_its_spin(beta, j):
    field, J = np.array([0.3, -0.4, 1.0]), sq.jmat(j)
    rho = expm(-min(beta, 50) * np.tensordot(field, J, 1))
    rho /= rho.trace()
    bath = sq.SpinBath.from_tensors(np.ones((1, 1, 3)), field, j, beta=beta)
    labels = bath.labels(1, np.arange(100_000))
    kets = coherent(torch.tensor(labels.initial[:, 0]), round(2 * j)).numpy()
    assert abs(kets.T @ kets.conj() / len(kets) - rho).max() < 4e-3
    spin = (j + 1) * direction(torch.tensor(labels.spinors[:, 0])).mean(0).numpy()
    assert abs(spin - np.einsum("aij,ji->a", J, rho)).max() < 0.015
