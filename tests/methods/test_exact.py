"""What spares `Exact` memory and time: total spins, random phases and kept terms."""

import numpy as np
import pytest

import spinqsd_tn as sq
from experiments.common import box
from spinqsd_tn.methods.exact.total_spin import limited_groups
from spinqsd_tn.methods.exact.vectors.product import Product
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin import thermal
from tests import reference
from tests.cases import PAULI, case, error
from tests.packages import given, st
from tests.reference import random_model, random_state

TIMES = np.linspace(0, 1, 4)


def with_spins(model, spins):
    """The model with some of its spins repeated."""
    bath = model.bath
    repeated = sq.SpinBath.from_tensors(
        bath.coupling[spins],
        bath.field[spins],
        bath.j[spins],
        polarization=bath.polarization[spins],
    )
    return sq.Model(model.static, model.L, repeated, pulses=model.pulses, loss=model.loss)


@pytest.mark.parametrize("pure", [False, True])
def test_equal_spins_act_as_their_total_spin(pure, device):
    model = random_model(3, d=2, j=(0.5, 1), pure=pure, pulses=True, loss=True)
    problem = with_spins(model, [0, 1, 0, 1, 0]), random_state(1, 2, 2), TIMES
    assert limited_groups(problem[0].bath).summed(0) == (1 if pure else 6)
    result = sq.solve(*problem, method=sq.Exact(), bath_spins=True, device=device)
    expected = reference.trace(*problem)
    assert abs(result.states - expected.states).max() < 1e-8
    assert abs(result.bath_spins - expected.spins).max() < 1e-8


@given(st.integers(2, 60), st.sampled_from([0.5, 1, 2.5]), st.floats(0, 5) | st.just(np.inf))
def test_sectors_have_the_polarisation_of_their_spins(n, j, beta):
    bath = sq.SpinBath(np.ones(n), 1, j, beta=beta)
    groups = limited_groups(bath)
    lengths, weights = groups.combinations(0)
    means = [thermal.moments(bath.exponent[groups.spins], two_j)[0].sum() for two_j in lengths]
    assert sum(weights) == pytest.approx(1)
    assert np.dot(weights, means) == pytest.approx(n * j * bath.polarization[0, 2], abs=1e-9)


def test_spins_that_differ_in_their_state_alone_stay_apart():
    bath = sq.SpinBath([0.4, 0.4], 1, polarization=[[0, 0, 0.5], [0.5, 0, 0]])
    problem = sq.Model(sq.sigmax(), sq.jmat(0.5), bath), random_state(1, 2), TIMES
    found = sq.solve(*problem, method=sq.Exact()).states
    assert abs(found - reference.trace(*problem).states).max() < 1e-8


def test_the_box_of_100_hot_spins_is_exact():
    data = case("box100")
    result = sq.solve(box(100), [1, 0], data["times"], {"z": sq.sigmaz()})
    assert isinstance(result.method, sq.Exact)
    assert error(result, data) < 1e-8


def test_random_phases_sample_the_trace_within_their_bound(device):
    model = with_spins(random_model(4, d=2, j=(0.5, 1, 0.5), g=2, pulses=True), [0, 1, 2, 0, 0])
    problem, method = (model, random_state(1, 2), TIMES), sq.Exact(typical=True)
    result = sq.solve(
        *problem, PAULI, method=method, ntraj=4000, seed=1, bath_spins=True, device=device
    )
    expected = reference.trace(*problem)
    assert abs(result.states - expected.states).max() < 2 * result.stderr["z"].max()
    assert (abs(result.bath_spins - expected.spins) <= 4 * result.bath_spins_stderr + 1e-9).all()
    spread = max(map(np.max, result.stderr.values())) * np.sqrt(result.ntraj)
    assert spread < 2 * method.resolve(Problem.parse(*problem)).spread


def test_one_hot_spin_attains_the_bound_on_the_spread():
    # At t = π/2, σy has turned into the spin's own σx, which random phases sample as a cosine.
    model = sq.Model(np.zeros((2, 2)), [sq.sigmaz(), 0, 0], sq.SpinBath([1], 0, beta=0))
    problem, method = (model, [1, 1], [0, np.pi / 2]), sq.Exact(typical=True)
    result = sq.solve(*problem, PAULI, method=method, ntraj=4000, seed=1)
    assert 2 * method.resolve(Problem.parse(*problem)).spread == pytest.approx(0.5**0.5)
    assert result.stderr["y"][-1] * np.sqrt(4000) == pytest.approx(0.5**0.5, rel=0.03)


def test_a_typical_run_does_not_depend_on_its_batch():
    problem = random_model(1, d=2), random_state(1, 2, 2), TIMES
    call = {"method": sq.Exact(typical=True), "seed": 2, "keep_runs": True}
    together, alone = (sq.solve(*problem, ntraj=n, **call) for n in (3, range(2, 3)))
    assert abs(together.runs_states[2] - alone.runs_states[0]).max() < 1e-12
    assert together.runs_labels is None


@pytest.mark.parametrize("loss", [None, np.diag([0.02, 0]), np.diag([3, 0])])
def test_kept_terms_give_the_same_states_with_fewer_products(loss, monkeypatch):
    bath = random_model(1, d=2, j=[0.5] * 9, g=0.2, pure=True).bath
    model = sq.Model(sq.sigmax(), sq.jmat(0.5)[1:], bath, pulses=[(2.05, sq.sigmay())], loss=loss)
    monkeypatch.setenv("SPINQSD_KERNELS", "torch")
    apply, products, found = Product.__call__, [], []

    def counted(*arguments):
        products[-1] += 1
        return apply(*arguments)

    monkeypatch.setattr(Product, "__call__", counted)
    for spare in (2**24, 0):
        monkeypatch.setattr("spinqsd_tn.methods.exact.vectors.planning._SPARE", spare)
        products.append(0)
        found.append(sq.solve(model, [1, 0], np.linspace(0, 4, 41), method=sq.Exact()).states)
    assert abs(found[0] - found[1]).max() < 1e-12
    assert products[0] < products[1] / 1.5
