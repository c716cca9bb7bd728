import numpy as np
import pytest
import torch
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.spin import rotations
from tests.packages import given, qutip, st

angles = st.lists(st.floats(-7, 7), min_size=3, max_size=3).map(np.array)


def exact(angle, two_j):
    return expm(-1j * np.tensordot(angle, sq.jmat(two_j / 2), 1))


@pytest.mark.parametrize("j", [0.5, 1, 3.5])
def test_spin_matrices_are_qutips(j):
    assert np.allclose(sq.jmat(j), [op.full() for op in qutip.jmat(j)], atol=1e-14)


@given(angles, st.sampled_from([1, 2, 3, 50]))
def test_closed_forms_equal_the_matrix_exponential(angle, two_j):
    turned, matrix = rotations.turn(torch.tensor(angle)), exact(angle, two_j)
    assert abs(rotations.wigner(turned, two_j).numpy() - matrix).max() < 1e-12
    assert abs(rotations.coherent(turned, two_j).numpy() - matrix[:, 0]).max() < 1e-12


@given(angles, angles)
def test_rotations_compose_and_turn_spin_operators(first, second):
    a, b = rotations.turn(torch.tensor(first)), rotations.turn(torch.tensor(second))
    product, matrix = rotations.rotate(rotations.inverse(a), b), exact(-first, 2) @ exact(second, 2)
    turned = np.tensordot(rotations.orthogonal(product).numpy(), sq.jmat(1), 1)
    assert abs(matrix.conj().T @ sq.jmat(1) @ matrix - turned).max() < 1e-12
