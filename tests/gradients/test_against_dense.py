"""Each kind of parameter under each method, against central differences of a dense solution."""

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.methods.exact.adjoint import route, sector, series
from spinqsd_tn.methods.hierarchy import adjoint
from tests.gradients.cases import CLOSED, EVERYTHING, drawn

pytestmark = [
    pytest.mark.usefixtures("unchecked"),
    pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning"),
]
CONSTANT = "pulse", "loss", "integral", "channel", "quadrupole", "pairs"


def seeds(*quick, first=1000):
    """The thorough ones were not used in writing the adjoints."""
    return [
        *quick,
        *(pytest.param(x, marks=pytest.mark.thorough) for x in range(first, first + 100)),
    ]


def errors(case, **keywords):
    """The largest of the values and of the derivatives."""
    p, result = case.solved(**keywords)
    values = torch.stack(result.expect).numpy(force=True) - case.dense(case.values)
    slopes = [abs(case.slope(p, name) - case.true_slope(name)) for name in p]
    return abs(values).max(), np.max(slopes)


def error_by_steps(case, method):
    """The derivative by an integrand is a value of an `Integral`, which needs shorter steps."""
    p = case.solved(method=method.changed(dt=0.02))[0]
    if "integrand" in p:
        p["integrand"] = case.solved(["integrand"], method=method.changed(dt=0.001))[0]["integrand"]
    return np.max([abs(case.slope(p, name) - case.true_slope(name)) for name in p])


@pytest.mark.parametrize("seed", seeds(0, 1, 2))
def test_exact_under_a_constant_hamiltonian(seed):
    assert errors(drawn(seed, CONSTANT), method=sq.Exact())[1] < 1e-6


@pytest.mark.parametrize("seed", seeds(10, 17))
def test_exact_under_drives_and_lindblad_operators(seed):
    assert error_by_steps(drawn(seed), sq.Exact()) < 1e-6


def test_exact_by_series_of_blocks_from_saved_states(monkeypatch):
    monkeypatch.setattr(route, "_A_STRETCH", np.inf)
    monkeypatch.setattr(series, "_HELD", 1)
    monkeypatch.setattr(sector, "_WHOLE", 0)
    monkeypatch.setattr(sector, "_BLOCK", 12)
    case = drawn(51, CONSTANT, spins=4, beta=np.inf)
    assert {"pairs", "integrand"} <= case.values.keys()
    assert errors(case, method=sq.Exact())[1] < 1e-6


@pytest.mark.parametrize("seed", seeds(20, 25, 27))
def test_dephasing(seed):
    case = drawn(seed, set(EVERYTHING) - {"pairs"}, dephasing=True)
    assert error_by_steps(case, sq.Dephasing()) < 1e-6


@pytest.mark.parametrize("seed", seeds(23, 29))
def test_clusters_of_all_spins(seed):
    case = drawn(seed, dephasing=True)
    assert error_by_steps(case, sq.Clusters(3)) < 1e-6


def check_chain(case, method):
    """The method's own error is that of its values, or of their central differences."""
    value, slope = errors(case, method=method)
    if not slope < 10 * value:
        gaps = [case.difference(x, 1e-3, method=method) - case.true_slope(x) for x in case.values]
        assert slope < 5 * np.abs(gaps).max() + 1e-6


@pytest.mark.parametrize("seed", seeds(2, 1071, first=2000))
def test_tdvp_at_padded_bonds(seed):
    check_chain(drawn(seed, CLOSED), sq.DirectMPS(64, dt=0.1, thermal="purify", spins_per_site=1))


@pytest.mark.parametrize("seed", seeds(30, first=2000))
def test_tebd_at_padded_bonds(seed):
    method = sq.DirectMPS(64, dt=0.04, integrator="tebd", thermal="purify")
    check_chain(drawn(seed, (*CLOSED, "quadrupole")), method)


@pytest.mark.parametrize("seed", seeds(1027, first=2000))
def test_truncating_bonds(seed, request):
    if seed == 2018:
        request.applymarker(
            pytest.mark.xfail(reason="5e-6: ten times the differences' error", strict=True)
        )
    method = sq.DirectMPS(4, dt=0.05, integrator="tebd" if seed % 2 else "tdvp", spins_per_site=1)
    check_chain(drawn(seed, CLOSED, spins=5, beta=np.inf), method)


def test_the_gradient_of_tdvp_is_of_fourth_order():
    case = drawn(4, ("pulse", "loss"))
    coarse, fine = (errors(case, method=sq.DirectMPS(64, dt=dt))[1] for dt in (0.15, 0.05))
    assert len(case.values["L"]) == 3 and fine < coarse / 30


@pytest.mark.parametrize("seed", seeds(3, 8, 12, first=3000))
def test_the_gradient_of_tebd_is_of_fourth_order_with_one_channel(seed):
    case = drawn(seed, ("drive", "pulse"))
    case.values |= {"L": case.values["L"][:1], "coupling": case.values["coupling"][:, :1]}
    methods = (sq.DirectMPS(64, dt=dt, integrator="tebd", thermal="purify") for dt in (0.12, 0.04))
    coarse, fine = (errors(case, method=x)[1] for x in methods)
    assert fine < max(coarse / 30, 2e-7)


@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
def test_a_chain_from_saved_states_is_the_same(integrator, monkeypatch):
    case, method = drawn(7, CLOSED), sq.DirectMPS(8, dt=0.1, integrator=integrator)
    whole = case.solved(method=method)[0]
    monkeypatch.setattr(adjoint, "_KEPT_BYTES", 0)
    for name, x in case.solved(method=method)[0].items():
        assert torch.allclose(x.grad, whole[name].grad, atol=1e-12), name


@pytest.mark.parametrize(
    ("method", "ntraj"),
    [
        (sq.DirectMPS(8, dt=0.1, thermal="sample"), 256),
        (sq.Exact(typical=True), 64),
    ],
)
def test_a_sampled_bath_is_within_its_standard_error(method, ntraj):
    case = drawn(6, ("pulse", "loss"), spins=3, beta=0.7)
    p, result = case.solved(method=method, ntraj=ntraj, seed=1)
    for name in "H", "coupling", "field":
        error = np.linalg.norm(result.grad_stderr(p[name]).numpy() * case.direction(name))
        assert 0 < error < 0.1
        assert abs(case.slope(p, name) - case.true_slope(name)) < 4 * error, name


@pytest.mark.parametrize(
    "method", [sq.DirectMPS(8, dt=0.05, thermal="sample"), sq.Exact(typical=True)]
)
def test_a_sampled_gradient_is_that_of_the_seeds_own_values(method):
    case = drawn(6, ("pulse",), spins=3, beta=0.7)
    case.values["field"][:, :2] = 0  # so that the spins' frames stay as they are
    case.direction = lambda name, drawn=case.direction: drawn(name) * (case.values[name] != 0)
    p, _ = case.solved(method=method, ntraj=2, seed=1)

    for name in "H", "coupling", "field":
        true = case.difference(name, 1e-4, method=method, ntraj=2, seed=1)
        assert case.slope(p, name) == pytest.approx(true, abs=1e-5)


@pytest.mark.covering(1)
@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
def test_the_back_ends_agree(integrator, device, monkeypatch):
    case, method = (
        drawn(4, CLOSED, spins=4, beta=np.inf),
        sq.DirectMPS(4, dt=0.25, integrator=integrator),
    )
    gradients = case.solved(method=method, device=device)[0]
    monkeypatch.setenv("SPINQSD_KERNELS", "torch")
    for name, x in case.solved(method=method, device="cpu")[0].items():
        assert torch.allclose(x.grad, gradients[name].grad, atol=1e-5), name
