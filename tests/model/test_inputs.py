import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.model import continuum
from spinqsd_tn.model.problem import Problem
from tests.cases import case, small
from tests.packages import qutip

X, Z, BATH = sq.sigmax(), sq.sigmaz(), sq.SpinBath([0.1], 1)
MODEL = sq.Model(X, [Z, 0, 0], BATH)


def solve(state=(1, 0), tlist=(0, 1), e_ops=None, **keywords):
    return sq.solve(
        MODEL, state, tlist, e_ops, **{"method": sq.HierarchyMPS(), "ntraj": 1} | keywords
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sq.SpinBath([[1, 2]], 1), "g must list"),
        (lambda: sq.SpinBath([1, 2], [1, 2, 3]), "omega has shape"),
        (lambda: sq.SpinBath([np.nan], 1), "g must be finite"),
        (lambda: sq.SpinBath([1], 1, j=0.7), "j must be"),
        (lambda: sq.SpinBath([1], 1, j=2e9), "j must be"),
        (lambda: sq.SpinBath([1], 1, beta=1, polarization=[0, 0, 1]), "not both"),
        (lambda: sq.SpinBath([1], 1, polarization=[0, 1, 1]), "polarization"),
        (lambda: sq.SpinBath.from_tensors(np.ones((1, 3, 3)), [0, 0, 1]), "beta or polarization"),
        (lambda: sq.SpinBath.from_spectral_density(sq.ohmic(1, 1), 10**9, 1), "the limit"),
        (lambda: sq.ohmic(10**400, 1), "alpha must be positive and finite"),
        (lambda: sq.Model(np.ones((2, 3)), [Z, 0, 0], BATH), "H must be a square"),
        (lambda: sq.Model(X, [np.triu(X), 0, 0], BATH), r"L\[0\] is not Hermitian"),
        (lambda: sq.Model(X, [np.eye(3), 0, 0], BATH), r"L\[0\] has shape"),
        (lambda: sq.Model(X, Z, BATH), "L must list 3"),
        (lambda: sq.Model(X, [Z, 0, 0], BATH, pulses=[(1, 2 * X)]), "not unitary"),
        (lambda: sq.Model(X, [Z, 0, 0], BATH, loss=Z), "loss must be positive"),
        (lambda: sq.SpinBath([1], 1, torch.ones(1, requires_grad=True)), "j requires a gradient"),
        (lambda: sq.HierarchyMPS(0), "max_bond"),
        (lambda: sq.HierarchyMPS(4, integrator="rk4"), "integrator"),
        (lambda: sq.HierarchyMPS(4, readout="trace"), "readout"),
        (lambda: sq.HierarchyMPS(level_weight=2), "level_weight"),
        (lambda: sq.DirectMPS(integrator="tdvp", cutoff=1e-8), "cutoff"),
        (lambda: sq.DirectMPS(thermal="purify", readout="linear"), "purify"),
        (lambda: sq.DirectMPS(interpolate="yes"), "interpolate must be True or False"),
        (lambda: sq.Exact(typical=1), "typical must be True or False"),
        (lambda: sq.Exact(typical=True, readout="linear"), "typical"),
        (
            lambda: sq.solve(*small(pulses=[(0.5, X)]), method=sq.DirectMPS(interpolate=True)),
            r"interpolate=True\) does not support a model with pulses",
        ),
        (lambda: sq.Hierarchy(1.5), "order"),
        (lambda: solve(state=[0, 0]), "state is zero"),
        (lambda: solve(state=[1, 0, 0]), "state has shape"),
        (lambda: solve(tlist=[0, 2, 1]), "tlist must increase"),
        (lambda: solve(tlist=[0, 1e12]), "same units"),
        (lambda: solve(e_ops=Z), "e_ops"),
        (lambda: solve(device="cuda:99"), "device"),
        (lambda: solve(device="tpu"), "device"),
        (lambda: solve(dtype="float32"), "dtype"),
        (lambda: solve(ntraj=None), "ntraj"),
        (lambda: solve(ntraj=0), "ntraj"),
        (lambda: solve(ntraj=range(3)), "seed"),
        (lambda: solve(ntraj=range(3), seed=1, tol=0.1), "tol"),
        (lambda: solve(seed=-1), "seed"),
        (lambda: solve(method=sq.Exact), "method"),
        (lambda: solve(method=None, keep_runs=True), "keep_runs"),
        (lambda: solve(method=sq.Dephasing()), r"H does not commute with L\[0\]"),
        (lambda: solve(executor=4), "executor"),
        (lambda: sq.compare(*small(), methods=[sq.Exact()], tol=0.1), "tol"),
        (lambda: sq.compare(*small(), methods=[]), "methods"),
        (lambda: sq.solve(*small(H=[X, [Z, lambda t: np.sin(1e9 * t)]])), "too fast"),
        (lambda: small(H=[X, [Z, ([0, 2, 1], [0, 1, 2])]]), r"times of H\[1\]\[1\] must rise"),
        (lambda: small(H=[X, [Z, ([0, 1, 2], [0, 1])]]), "one length"),
        (lambda: small(H=qutip.liouvillian(qutip.sigmax())), "H is a superoperator"),
        (lambda: small(H=qutip.QobjEvo(lambda t: t * qutip.sigmax())), "QobjEvo of a function"),
        (lambda: sq.sweep(print, {"a": range(10**12)}, [1, 0], [0, 1]), "over 1,000,000 points"),
        (lambda: sq.sweep(print, dict.fromkeys("abcd", range(999)), [1], [0]), "'c'.*points"),
        (lambda: sq.solve(*small(H=[X, [Z, lambda t: 1j]])), "not Hermitian"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def qubit_among_two(g=1, b=1, Q=1, T=1, H=1, L=1, loss=1, c=0, t=1, A=1):
    terms = {"quadrupole": np.diag([Q, 0, 0]), "pairs": [(0, 1, T * np.eye(3))]}
    bath = sq.SpinBath.from_tensors([[[g, 0, 0]], [[1, 0, 0]]], [0, 0, b], 1, beta=0, **terms)
    model = sq.Model(H * X, [L * Z], bath, loss=loss * np.eye(2), c_ops=[c * X] * bool(c))
    return Problem.parse(model, [1, 0], [0, t], [A * Z])


@pytest.mark.parametrize(
    ("number", "name"),
    zip(
        ["g", "b", "Q", "T", "H", "L", "loss", "c", "t", "A"],
        ["coupling", "field", "quadrupole", "pairs", "H", "L", "loss", "c_ops", "tlist", "e_ops"],
        strict=True,
    ),
)
def test_a_number_whose_square_would_overflow_is_refused_by_name(number, name):
    with pytest.raises(ValueError, match=rf"^{name}.* must be at most 1e\+60 in size"):
        qubit_among_two(**{number: 1e200})


def test_the_largest_coupling_has_a_finite_variance():
    assert qubit_among_two(g=1e60, L=1e60).scales.fluctuation == pytest.approx(
        1e120 * (2 / 3) ** 0.5
    )


def test_a_mask_is_never_ignored():
    g = np.ma.masked_greater([0.1, 0.2, 99], 1)
    for call in lambda: sq.SpinBath(g, 1), lambda: sq.SpinBath(list(g), 1):
        with pytest.raises(ValueError, match="g has masked entries"):
            call()
    assert np.array_equal(sq.SpinBath(g[:2], 1).coupling, sq.SpinBath([0.1, 0.2], 1).coupling)


def test_qutip_objects_tensors_and_lists_mean_the_same():
    first = sq.solve(MODEL, [1, 0], [0, 1], [Z], method=sq.Exact())
    model = sq.Model(
        qutip.sigmax(), [torch.tensor(Z), 0, 0], sq.SpinBath(torch.tensor([0.1], dtype=float), 1)
    )
    second = sq.solve(model, qutip.basis(2, 0), (0, 1), [Z.tolist()], method=sq.Exact())
    assert np.array_equal(first.expect, second.expect)


def test_the_linear_grid_is_that_of_the_ohmic_case():
    data = case("ohmic10")
    omega_max = data["omega"][-1] + data["omega"][0]
    bath = sq.SpinBath.from_spectral_density(sq.ohmic(8, 10), 10, omega_max, grid="linear")
    assert bath.coupling[:, 0, 0] == pytest.approx(data["g"])
    assert -bath.field[:, 2] == pytest.approx(data["omega"])


@pytest.mark.parametrize("grid", ["equal_tilt", "linear", "equal_weight"])
def test_each_grid_gives_the_ohmic_correlation(grid):
    bath, t = (
        sq.SpinBath.from_spectral_density(sq.ohmic(2, 1), 4000, 20, j=1.5, grid=grid),
        np.array([0, 1.0]),
    )
    assert bath.correlation(t)[:, 0, 0] == pytest.approx(0.75 / (1 + 1j * t) ** 2, abs=1e-3)


def test_a_unit_vector_in_single_precision_is_a_pure_state():
    vectors = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    assert (np.linalg.norm(vectors.astype(float), axis=1) > 1 + 1e-8).any()
    assert sq.SpinBath(np.ones(50), 1, polarization=vectors).is_pure


def spin_boson(n, grid, alpha=2, end=8):
    bath = sq.SpinBath.from_spectral_density(sq.ohmic(alpha, 5), n, 25, grid=grid)
    return sq.Model(sq.sigmax() / 2, [sq.sigmaz(), 0, 0], bath), [1, 0], [0, end], [sq.sigmaz()]


def test_the_default_grid_nears_the_continuum_with_200_spins():
    """The linear grid gives −0.024, and 0.060 with 2000 spins. The limit is 0.069."""
    bath = sq.SpinBath.from_spectral_density(sq.ohmic(2, 5), 200, 25)
    spins = sq.SpinBath(bath.coupling[:, 0, 0], -bath.field[:, 2])
    result = sq.solve(
        sq.Model(X / 2, [Z, 0, 0], spins), [1, 0], [0, 8], [Z], method=sq.DirectMPS(12, dt=0.1)
    )
    assert result.expect[0][1] == pytest.approx(0.069, abs=0.013)


@pytest.mark.parametrize("beta", [np.inf, 1])
@pytest.mark.parametrize(
    ("J", "omega_max"),
    [
        (sq.ohmic(0.3, 2, 0.4), 16),
        (sq.ohmic(0.4, 5), 40),
        (sq.ohmic(1, 1, 2.5), 14),
        (lambda w: 0.5 * w / ((w**2 - 3) ** 2 + (0.2 * w) ** 2), 10),
    ],
)
def test_spins_on_the_default_grid_dephase_like_cold_bosons_at_any_temperature(J, omega_max, beta):
    from scipy.integrate import quad_vec

    t = np.linspace(0, 6, 7)
    exponent = quad_vec(lambda w: 2 * J(w) * (np.sin(w * t / 2) / w) ** 2 / np.pi, 0, omega_max)[0]
    bath = sq.SpinBath.from_spectral_density(J, 150, omega_max, beta=beta)
    result = sq.solve(sq.Model(0 * Z, [Z, 0, 0], bath), [1, 1], t, [X])
    assert result.expect[0] == pytest.approx(np.exp(-exponent), abs=3e-3)


def test_a_density_that_vanishes_couples_nothing():
    assert not sq.SpinBath.from_spectral_density(lambda w: 0 * w, 5, 1).coupling.any()


def test_a_resonance_among_too_few_spins_is_told():
    """The system's frequency lies in the tail of J, and ⟨σz⟩ is off by 0.02 with 100 spins."""

    def cautions(n):
        bath = sq.SpinBath.from_spectral_density(sq.ohmic(0.1, 2), n, 20)
        return continuum.cautions(Problem.parse(sq.Model(4 * X, [Z, 0, 0], bath), [1, 0], [0, 10]))

    assert "only until about" in cautions(100)[0] and not cautions(200)


def test_the_reorganization_grid_shares_out_that_energy():
    bath = spin_boson(50, "reorganization")[0].bath
    g, omega, whole = bath.coupling[:, 0, 0], -bath.field[:, 2], -np.expm1(-5)
    assert g**2 / omega == pytest.approx(5 * whole / 50, rel=1e-6)
    assert omega == pytest.approx(-5 * np.log1p(-whole * (np.arange(50) + 0.5) / 50), rel=1e-5)


@pytest.mark.parametrize(("grid", "z"), [("equal_weight", -0.084), ("reorganization", 0.048)])
def test_spins_too_strong_for_a_continuum_are_told(grid, z):
    """The limit of many spins is 0.069."""
    with pytest.warns(sq.AccuracyWarning, match="too strongly coupled to stand for a continuum"):
        found = sq.solve(*spin_boson(200, grid), method=sq.DirectMPS(12, dt=0.1))
    assert found.expect[0][1] == pytest.approx(z, abs=2e-3)


@pytest.mark.parametrize(
    ("n", "grid", "alpha", "end", "parts"),
    [
        (200, "linear", 2, 8, ["strongly"]),
        (500, "reorganization", 2, 8, []),
        (200, "linear", 0.02, 40, []),
        (200, "linear", 0.02, 60, ["only until about t = 47"]),  # it recurs at 16π
        (20, "linear", 0.4, 15, ["strongly", "only until about t = 3"]),
    ],
)
def test_a_run_past_the_time_that_a_grid_represents_is_told(n, grid, alpha, end, parts):
    model, *rest = spin_boson(n, grid, alpha, end)
    warnings = continuum.cautions(Problem.parse(model, *rest))
    assert all(part in text for part, text in zip(parts, warnings, strict=True))
    plain = sq.SpinBath(model.bath.coupling[:, 0, 0], -model.bath.field[:, 2])
    assert not continuum.cautions(Problem.parse(sq.Model(model.H, model.L, plain), *rest))


def test_a_density_may_be_known_at_its_spins_alone():
    table = {0.5: 1e-3, 1.5: 2e-3}
    bath = sq.SpinBath.from_spectral_density(lambda w: table[float(w)], 2, 2, grid="linear")
    model = sq.Model(sq.sigmax(), [sq.sigmaz(), 0, 0], bath)
    assert not continuum.cautions(Problem.parse(model, [1, 0], [0, 1]))
