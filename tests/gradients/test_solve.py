"""What a user meets: tensors in, tensors out, the other methods, and what is refused."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Nucleus, RadicalPair

X, Z = torch.tensor(sq.sigmax()), torch.tensor(sq.sigmaz())
TIMES = np.linspace(0, 2, 5)
G, OMEGA = [0.3, 0.5, 0.4], [0.6, 1.0, 1.7]


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def qubit(delta=0.5, g=G, omega=OMEGA, beta=np.inf, **keywords):
    return sq.Model(delta * X, [Z, 0, 0], sq.SpinBath(g, omega, beta=beta), **keywords)


def last(model, state=(1, 0), **keywords):
    return sq.solve(model, state, TIMES, [Z], **keywords).expect[0][-1]


def difference(cost, x, step=1e-4):
    return (cost(x + step) - cost(x - step)) / (2 * step)


def slope(cost, x):
    parameter = leaf(x)
    return float(torch.autograd.grad(cost(parameter), parameter)[0])


def test_the_gradient_of_free_decay_has_its_closed_form():
    g = leaf(G)
    model = sq.Model(0 * Z, [0, 0, Z], sq.SpinBath(g, 1.0, beta=0))
    result = sq.solve(model, [1, 1], [0, 2], {"x": X})
    result.expect["x"][-1].backward()
    cosines = np.cos(2 * np.array(G))
    assert isinstance(result.method, sq.Dephasing)
    assert np.allclose(g.grad, -2 * np.tan(2 * np.array(G)) * cosines.prod(), atol=1e-12)
    assert not result.grad_stderr(g).any()


def test_the_values_are_those_of_the_plain_call_and_files_hold_them(tmp_path):
    e_ops = {"z": Z, "plus": [[0, 1], [0, 0]], "area": sq.Integral(Z)}
    plain = sq.solve(qubit(), [1, 0], TIMES, e_ops)
    result = sq.solve(qubit(leaf(0.5), leaf(G)), [1, 0], TIMES, e_ops)
    result.save(tmp_path / "result.nc")
    assert [x.dtype for x in result.expect.values()] == [
        torch.float64,
        torch.complex128,
        torch.float64,
    ]
    for stored in sq.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(result)):
        for name, values in plain.expect.items():
            assert np.allclose(result.expect[name].detach(), values, atol=1e-14)
            assert np.allclose(stored.expect[name], values, atol=1e-14)
    assert "Exact" in repr(result) and result.to_xarray().expect.shape == (3, 5)


def test_an_optimiser_finds_a_coupling_in_single_precision():
    data, g = torch.tensor(sq.solve(qubit(), [1, 0], TIMES, [Z]).expect[0]), torch.tensor(0.1)
    optimiser = torch.optim.LBFGS(
        [g.requires_grad_()], line_search_fn="strong_wolfe", tolerance_change=1e-14
    )

    def closure():
        optimiser.zero_grad()
        values = sq.solve(qubit(g=[g, *G[1:]]), [1, 0], TIMES, [Z]).expect[0]
        (loss := 1e4 * (values - data).square().sum()).backward()
        return loss

    optimiser.step(closure)
    assert abs(g.item()) == pytest.approx(G[0], abs=1e-4)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: last(qubit(beta=x)),
        lambda x: last(qubit(g=[0.3] * 3, omega=1.0, beta=x)),
        lambda x: last(qubit(omega=x, beta=0.8)),
        lambda x: last(sq.Model(X, [Z, 0, X], sq.SpinBath(G, OMEGA, polarization=[x / 2, 0.2, x]))),
        lambda x: last(qubit(), [[x, 0.1], [0.1, 0.5]]),
        lambda x: last(qubit(), [x, 1j]),
        lambda x: last(sq.Model(qubit(x).H + 0.3 * sq.sigmaz(), qubit().L, qubit(omega=x).bath)),
        lambda x: last(
            qubit(omega=x, beta=1).with_bath([x * X, 0, 0], sq.SpinBath([x], 1, beta=0))
        ),
        lambda x: last(qubit(loss=(x - 0.4) ** 2 * (X + 2 * torch.eye(2)))),
        lambda x: sq.solve(qubit(x), [1, 0], TIMES, [lambda t, r: np.trace(r @ r).real]).expect[0][
            -1
        ],
    ],
)
def test_other_ways_to_give_a_tensor(cost):
    assert slope(cost, 0.5) == pytest.approx(difference(cost, 0.5), abs=1e-7)


@pytest.mark.parametrize(
    ("method", "allowed"),
    [
        (sq.Exact(max_level=9), 1e-6),
        (sq.DirectMPS(8, dt=0.05, max_level=9, thermal="purify"), 2e-3),
    ],
)
@pytest.mark.parametrize("kind", ["delta", "g", "omega"])
@pytest.mark.parametrize("beta", [np.inf, 3.0])
@pytest.mark.covering(2)
def test_a_bosonic_mode(method, allowed, kind, beta):
    def cost(x):
        p = {"delta": 0.5, "g": 0.3, "omega": 1.0} | {kind: x}
        bath = sq.BosonBath([p["g"]], p["omega"], beta=beta)
        return last(sq.Model(p["delta"] * X, Z, bath), method=method)

    assert slope(cost, 0.6) == pytest.approx(difference(cost, 0.6), abs=allowed)


def test_a_pulse_is_shaped_against_a_merged_bath():
    rng, knots = np.random.default_rng(0), np.linspace(0, 2, 4)
    bath = sq.SpinBath(rng.uniform(0, 0.03, 2000), rng.uniform(0, 2, 2000))

    def cost(x):
        model = sq.Model([X / 2, [Z, (knots, [0, x, 0.2, 0])]], [Z, 0, 0], bath)
        return last(model, method=sq.DirectMPS(8, dt=0.1, groups=6, max_level=3))

    assert slope(cost, 0.5) == pytest.approx(difference(cost, 0.5), abs=2e-4)


def test_each_of_many_knots_within_a_step_has_its_share():
    knots, values = np.linspace(0, 2, 401), leaf(np.zeros(401))
    model = sq.Model([0 * X, [X / 2, (knots, 0.5 + values)]], [0 * Z, 0, 0], qubit().bath)
    for method in sq.DirectMPS(2, dt=0.25), sq.Exact(dt=0.25):
        (gradient,) = torch.autograd.grad(last(model, method=method), values, retain_graph=True)
        assert np.allclose(gradient[1:-1], -np.sin(1) / 200, atol=1e-7), method


def test_tol_chooses_once_and_the_method_then_gives_a_smooth_function():
    g = leaf(np.linspace(0.1, 0.2, 30))
    model = lambda g: qubit(g=g, omega=np.linspace(0.2, 2, 30))  # noqa: E731
    result = sq.solve(model(g), [1, 0], TIMES, [Z], tol=1e-3)
    result.expect[0][-1].backward()
    assert isinstance(result.method, sq.DirectMPS)
    true = difference(lambda x: last(model(g.detach() * x), method=result.method), 1.0)
    assert float(g.grad @ g.detach()) == pytest.approx(true, abs=2e-3)


@pytest.mark.parametrize(
    ("method", "c_ops"),
    [
        (sq.HierarchyMPS(4, dt=0.1, level_weight=0.5), []),
        (sq.HierarchyMPS(4, dt=0.1, level_weight=0.5, readout="conditional"), []),
        (sq.Hierarchy(3, dt=0.1), []),
        (sq.DirectMPS(4, dt=0.1), [0.4 * X]),
    ],
)
def test_other_methods_take_differences_on_the_same_trajectories(method, c_ops):
    delta, scale = leaf(0.5), leaf(1.0)
    model = lambda: qubit(delta, scale * torch.tensor(G), c_ops=c_ops)  # noqa: E731
    true = torch.autograd.grad(last(model(), method=sq.Exact()), [delta, scale])
    with ThreadPoolExecutor(1) as pool:
        result = sq.solve(
            model(), [1, 0], TIMES, [Z], method=method, ntraj=512, seed=2, executor=pool
        )
        result.expect[0][-1].backward()
    for parameter, value in zip([delta, scale], true, strict=True):
        assert abs(parameter.grad - value) < 4 * result.grad_stderr(parameter) < 0.5


@pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
def test_differences_find_a_short_burst_and_survive_a_rate_of_zero():
    def burst(t):
        return 500 * np.exp(-(((t - 0.7031) / 1e-3) ** 2))

    def cost(x):
        model = sq.Model([0 * Z, [x * X, burst]], [Z, 0, 0], qubit().bath, c_ops=[(x - 0.5) * X])
        return last(model, method=sq.DirectMPS(2, dt=0.2), ntraj=2, seed=0)

    assert slope(cost, 0.5) == pytest.approx(difference(cost, 0.5), 0.01)


def test_the_standard_error_of_a_gradient_is_its_scatter_over_seeds():
    values, errors, method = [], [], sq.DirectMPS(4, dt=0.5, thermal="sample")
    for seed in range(40):
        delta = leaf(0.5)
        result = sq.solve(
            qubit(delta, beta=0), [1, 0], TIMES, [Z], method=method, ntraj=48, seed=seed
        )
        result.expect[0][-1].backward()
        values.append(float(delta.grad))
        errors.append(float(result.grad_stderr(delta)))
    assert np.std(values, ddof=1) == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.3)


def test_dephasing_gives_way_where_a_gradient_leads_out_of_it():
    def cost(delta, **keywords):
        return last(qubit(delta), [1, 1j], **keywords)

    assert slope(cost, 0.0) == pytest.approx(difference(cost, 0.0), abs=1e-7)
    with pytest.raises(ValueError, match="would make it more than dephase"):
        cost(leaf(0.0), method=sq.Dephasing())


def test_a_model_that_an_optimiser_has_left_behind_is_refused():
    model = qubit(delta := leaf(0.5))
    last(model).backward()
    torch.optim.SGD([delta], lr=0.1).step()
    with pytest.raises(ValueError, match="H has changed since the model was built"):
        last(model)


def _with_an_entry_set(H):
    H = H + 0
    H[0, 0] = 1
    return H


@pytest.mark.parametrize(
    "derive",
    [
        lambda H: H - np.trace(H @ H) * np.eye(2),
        lambda H: H + np.transpose(H),
        lambda H: H + H.astype(complex),
        lambda H: H * np.linalg.norm(H),
        lambda H: H + H.dot(H),
        lambda H: H + abs(H).trace() * np.eye(2),
        lambda H: pickle.loads(pickle.dumps(H)),
        _with_an_entry_set,
    ],
)
def test_a_number_whose_gradient_numpy_has_lost_is_refused(derive):
    model = qubit(leaf(0.5))
    with pytest.raises(ValueError, match="H comes from a tensor by way of NumPy"):
        sq.Model(derive(model.H), model.L, model.bath)


def test_a_copy_of_a_model_is_refused():
    with pytest.raises(ValueError, match="has lost its gradient"):
        last(copy.deepcopy(qubit(leaf(0.5))))


def test_a_faint_coherence_has_its_logarithmic_slope():
    g = leaf(0.7)
    model = sq.Model(0 * Z, [0, 0, Z], sq.SpinBath(g * torch.ones(14), 1.0, beta=0))
    magnitude = CentralSpin([], field="1 T").e_ops["magnitude"]
    (value := sq.solve(model, [1, 1], [0, 2], [magnitude]).expect[0][-1]).log().backward()
    assert value < 1e-10 and float(g.grad) == pytest.approx(-28 * np.tan(1.4), 1e-6)


def test_a_lifetime_at_an_exceptional_point():
    """It is 2/κ + κ/(4Δ²) for a start in the level that does not decay."""
    delta, rate = leaf(0.5), leaf(2.0)
    loss = rate * torch.tensor([[1, 0], [0, 0]])
    model = sq.Model(delta * X, [Z, 0, 0], sq.SpinBath([0.0], 1.0), loss=loss)
    sq.solve(model, [0, 1], [0, np.inf], [sq.Integral(np.eye(2))]).expect[0][-1].backward()
    assert (float(delta.grad), float(rate.grad)) == pytest.approx((-8, 0.5), 1e-8)


def test_the_bias_of_differences_is_below_a_fifth_of_a_percent():
    def cost(x, **keywords):
        model = sq.Model(x * torch.ones(4, 4), [np.eye(4), 0, 0], sq.SpinBath([1e-3], 1.0))
        return sq.solve(model, [1, 0, 0, 0], [0, 2], [np.diag([1, 0, 0, 0])], **keywords).expect[0][
            -1
        ]

    sampled = slope(lambda x: cost(x, method=sq.Hierarchy(1, dt=0.02), ntraj=2, seed=0), 0.3)
    assert sampled == pytest.approx(slope(cost, 0.3), 2e-3)


def test_a_model_still_gives_values_after_its_graph_is_freed():
    model = qubit(leaf(0.5).exp())
    (value := last(model)).backward()
    with torch.no_grad():
        assert last(model) == value
    assert last(model) == value


def test_one_solve_may_feed_another():
    cost = lambda x: last(qubit(last(qubit(x))))  # noqa: E731
    assert slope(cost, 0.5) == pytest.approx(difference(cost, 0.5), rel=1e-6)


def test_a_backward_pass_that_cannot_fit_is_refused_before_the_run(monkeypatch):
    monkeypatch.setattr("spinqsd_tn.run.memory.available", lambda *_: 2e9)
    model = qubit(g=leaf(np.linspace(0.1, 0.2, 19)), omega=1.0)
    with pytest.raises(MemoryError, match="needs"):
        last(model, method=sq.Exact())


def test_a_second_derivative_is_refused():
    delta = leaf(0.5)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(last(qubit(delta)), delta, create_graph=True)


CARBON = Nucleus.at("13C", "0.5 0 0.5 nm")
HIERARCHY = {"method": sq.HierarchyMPS(2, dt=0.5), "ntraj": 2}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sq.solve(qubit(), [1, 0], leaf([0, 1])), "tlist requires a gradient"),
        (lambda: qubit(pulses=[(leaf(1), X)]), r"time of pulses\[0\] requires a gradient"),
        (
            lambda: last(sq.Model([Z, [X, lambda t: leaf(1) * t]], [Z, 0, 0], qubit().bath)),
            "waveform",
        ),
        (lambda: last(qubit(), leaf(np.diag([1, 0]))), "state has an eigenvalue 0"),
        (lambda: sq.SpinBath(G, 1, polarization=leaf([0, 0, 1])), "at a length of 1"),
        (lambda: last(qubit(g=leaf(np.ones(33) / 9), omega=1), **HIERARCHY), "at most 32, not 33"),
        (lambda: sq.compare(qubit(leaf(1)), [1, 0], TIMES, methods=[sq.Exact()] * 2), "only solve"),
        (lambda: sq.correlation(qubit(leaf(1)), [1, 0], [0], [0], X, X), "only solve"),
        (lambda: sq.sweep(lambda x: qubit(x * leaf(1)), {"x": [1]}, [1, 0], TIMES), "only solve"),
        (lambda: sq.solve(qubit(leaf(1)), [1, 0], TIMES).grad_stderr(leaf(1)), "backward"),
        (lambda: Nucleus("1H", leaf(0)), "hyperfine needs a unit"),
        (
            lambda: RadicalPair([], [], field=0, random_field_rate=(leaf(0), "/us")),
            "no gradient at 0",
        ),
        (
            lambda: CentralSpin([CARBON], field="1 T").hahn_echo((leaf(1), "us")),
            "duration requires",
        ),
        (
            lambda: CentralSpin(
                [CARBON], field=(leaf(0), "T"), spin=1, zero_field_splitting="1 GHz"
            ),
            "degenerate",
        ),
    ],
)
def test_what_has_no_gradient_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
