"""Gradients through the builders, in their units, against differences of plain solves."""

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Nucleus, RadicalPair

pytestmark = pytest.mark.usefixtures("unchecked")
RNG = np.random.default_rng(5)


def check(cost, values, step=1e-5, allowed=1e-6):
    """Each parameter along a random direction, with a step in proportion to its size."""
    p = {k: torch.tensor(x, dtype=torch.float64, requires_grad=True) for k, x in values.items()}
    cost(p).backward()
    for name, value in values.items():
        move = np.random.default_rng(1).normal(size=np.shape(value)) * (np.max(np.abs(value)) or 1)
        up, down = (cost(values | {name: value + x * move}) for x in (step, -step))
        true = float(up - down) / (2 * step)
        assert abs(true) > 1e-9, name
        assert (p[name].grad.numpy() * move).sum() == pytest.approx(true, 100 * allowed, allowed), (
            name
        )


def total(result):
    values = [torch.as_tensor(x) for x in result.expect.values()]
    return sum(
        (k + 1) * (x.real + x.imag if x.is_complex() else x).sum() for k, x in enumerate(values)
    )


PAIR = {
    "A": RNG.normal(size=(3, 3)) / 2,
    "a": 0.4,
    "Q": np.array([0.5, -0.2, -0.3]),
    "field": np.array([0.2, -0.1, 0.4]),
    "exchange": 0.0,
    "dipolar": -0.2,
    "singlet_rate": 8.0,
    "triplet_rate": 3.0,
    "escape_rate": 0.0,
    "g": np.array([2.0, 2.1, 1.9]),
}


def pair_of(p, **more):
    Q = p["Q"], "MHz"
    first = [Nucleus("14N", (p["A"], "mT"), quadrupole=Q)]
    rates = {k: (p[k], "/us") for k in ("singlet_rate", "triplet_rate")}
    return RadicalPair(
        first,
        2 * [Nucleus("1H", (p["a"], "mT"))],
        **{k: (p[k], "mT") for k in ("field", "exchange", "dipolar")},
        **rates,
        escape_rate=(1 + p["escape_rate"], "/us"),
        first_g=p["g"],
        **more,
    )


@pytest.mark.parametrize("times", [[0, 20, 50], [0, np.inf], [0, 30, np.inf]])
def test_the_yields_of_a_radical_pair(times):
    def cost(p):
        pair = pair_of(p)
        return total(sq.solve(pair.model, pair.singlet, times, pair.yields, method=sq.Exact()))

    check(cost, PAIR)


@pytest.mark.parametrize("times", [[0, 10, 30], [0, np.inf]])
def test_the_relaxation_of_a_radical_pair(times):
    def cost(p):
        relaxation = {k: (p[k], "us") for k in ("t1", "t2")}
        relaxation |= {k: (p[k], "/us") for k in ("random_field_rate", "singlet_triplet_dephasing")}
        pair = pair_of(PAIR | p, **relaxation)
        return total(sq.solve(pair.model, pair.singlet, times, pair.yields, method=sq.Exact()))

    values = {"t1": np.array([0.2, 0.4]), "t2": 0.2, "random_field_rate": 2.0}
    values |= {"singlet_triplet_dephasing": 3.0, "field": PAIR["field"], "a": PAIR["a"]}
    check(cost, values, step=1e-4)


def test_the_yield_of_two_large_radicals_that_are_solved_apart():
    def cost(p):
        nuclei = [Nucleus("1H", (p["a"] * (1 + 0.13 * k), "mT")) for k in range(10)]
        rates = {"singlet_rate": "1 /us", "triplet_rate": "1 /us"}
        pair = RadicalPair(nuclei[::2], nuclei[1::2], field=(p["field"], "mT"), **rates)
        return total(sq.solve(pair.model, pair.singlet, [0, np.inf], pair.e_ops))

    check(cost, {"a": 0.3, "field": 0.5}, step=1e-6)


def test_the_amplitude_of_a_radio_frequency_field_from_zero_on():
    def cost(p):
        rf = {"rf_field": (p["rf"], "mT"), "rf_frequency": "10 MHz"}
        pair = RadicalPair([Nucleus("1H", (PAIR["A"], "mT"))], [], field="0.3 mT", **rf)
        return total(sq.solve(pair.model, pair.singlet, [0, 40], pair.e_ops, method=sq.Exact(dt=1)))

    check(cost, {"rf": np.zeros(3)})


def test_a_whole_yield_in_a_radio_frequency_field():
    def cost(p):
        rf = {"rf_field": (p["rf"], "mT"), "rf_frequency": "10 MHz", "escape_rate": "20 /us"}
        nuclei = [Nucleus("1H", (p["a"], "mT"))]
        pair = RadicalPair(nuclei, [], field="0.3 mT", singlet_rate="30 /us", **rf)
        return total(sq.solve(pair.model, pair.singlet, [0, np.inf], pair.e_ops))

    check(cost, {"rf": 0.2, "a": 0.5})


CENTRE = {
    "A": RNG.normal(size=(3, 3)) / 3,
    "Q": np.array([0.2, 0.1, -0.3]),
    "r": np.array([0.4, 0.1, 0.3]),
    "s": np.array([0.5, 0.3, 0.35]),
    "field": np.array([30.0, 20, 300]),
    "D": 2.87,
    "E": 5.0,
}


@pytest.mark.parametrize(
    ("choices", "method"),
    [
        ({"mediated": False, "nuclear_dipolar": False}, sq.Dephasing()),
        ({"mediated": True, "nuclear_dipolar": True}, sq.Clusters(2)),
        ({}, sq.Exact()),
        ({"secular": False}, sq.Exact()),
    ],
)
@pytest.mark.parametrize("duration", [None, "2 us"])
@pytest.mark.covering(1)
def test_an_echo_of_a_central_spin(choices, method, duration):
    def cost(p):
        nuclei = [Nucleus.at("13C", (p[k], "nm")) for k in "rs"]
        nuclei.insert(
            1, Nucleus("14N", (p["A"], "MHz"), quadrupole=(p["Q"], "MHz"), position="0 0 0.2 nm")
        )
        splitting = {"zero_field_splitting": (p["D"], "GHz"), "strain": (p["E"], "MHz")}
        nv = CentralSpin(nuclei, field=(p["field"], "G"), spin=1, **splitting, **choices)
        return total(sq.solve(nv.xy(4, duration), nv.state, [0, 1.2, 2], nv.e_ops, method=method))

    fast = choices.get("secular") is False  # the electron's phase is then thousands of radians
    check(cost, CENTRE, step=1e-8 if fast else 1e-5, allowed=1e-2 if fast else 1e-7)


@pytest.mark.parametrize("field", [[0, 0, 100.0], [10, -5, 100.0]], ids=["axial", "tilted"])
def test_a_free_decay_of_a_donor_with_its_own_nucleus(field):
    def cost(p):
        turn = torch.linalg.matrix_exp(torch.as_tensor(p["angle"]) * torch.tensor(generator))
        own = Nucleus("75As", (p["A"], "MHz"), quadrupole=(p["Q"], "MHz"), position=0)
        nuclei = [
            Nucleus("29Si", (p["a"], "MHz")),
            Nucleus.at("29Si", (p["r"], "nm")).rotated(turn),
        ]
        centre = {"g": p["g"], "centre_nuclei": [own], "transition": (5, 2), "secular": True}
        donor = CentralSpin(nuclei, field=(p["field"], "mT"), **centre)
        model = donor.free_decay()
        return total(sq.solve(model, donor.state, [0, 1.2, 2], donor.e_ops, method=sq.Exact()))

    generator = np.cross(np.eye(3), [0.3, 1, -2])
    values = {"A": 198.35, "Q": 0.3, "a": 1.5, "r": CENTRE["r"], "angle": np.array(0.4)}
    check(cost, values | {"g": np.diag([1.9, 1.9, 2.1]), "field": np.array(field)}, allowed=1e-7)
