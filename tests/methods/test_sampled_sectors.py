"""Sampled sectors: each run against dense evolution, and their mean against the whole sum."""

import math

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.vectors import draws
from spinqsd_tn.model.problem import Problem
from tests import reference
from tests.methods.dense import P_S, S1, SINGLET, S, pair, use
from tests.packages import given, st

X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
TIMES, TYPICAL = np.array([0, 0.3, 1, 2.5]), sq.Exact(typical=True)


def central(polarization=(0, 0, 0), H=0.2 * Z, counts=(6, 5, 4), **more):
    bath = sq.SpinBath(np.repeat([0.5, -0.3, 0.8], counts), 0.1, polarization=polarization)
    return sq.Model(H, S, bath, **more)


CASES = {
    "Jz fixed": (central(), [1, 0]),
    "two charges": (central(), [1, 1j]),
    "warm": (central((0, 0, -0.3)), np.array([[0.6, 0.2j], [-0.2j, 0.4]])),
    "tilted bath": (central((0.2, 0.1, 0.1)), [1, 0]),
    "transverse field": (central(H=0.3 * Y), [1, 0]),
    "pulse that keeps Jz": (central(pulses=[(0.5, Z), (1, np.diag([1, 1j]))]), [1, 1]),
    "pulse that does not": (central(pulses=[(0.5, X)]), [1, 0]),
    "drive that keeps Jz": (central(H=[0.2 * Z, [Z, np.cos]]), [1, 1]),
    "drive that does not": (central(H=[0.2 * Z, [X, np.cos]]), [1, 0]),
    "heavy sectors": (central((0, 0, 0.9)), [0, 1]),
    "a pair": (pair(7 * [(0.5, 0.9)], 4 * [(1, 0.5)], 0.7, 0.4, (0.5, 0.1)), SINGLET),
}


@pytest.fixture(autouse=True)
def small_sectors_fix_jz(monkeypatch):
    monkeypatch.setattr(draws, "WORTH_FIXING_JZ", 0)


def dense_run(model, state, seed, number):
    """ρ, from the vectors that this run starts with, in sectors built by `reference`."""
    problem, bath, total = Problem.parse(model, state, TIMES), model.bath, 0
    sectors = Sectors.finest(problem)
    for k, draw in enumerate(next(draws.draws(sectors, seed, np.array([number])))):
        space = draws.space_of(sectors, draw)
        vectors = space.unfolded(space.start(problem.state, (seed, number, k)))
        j = np.array(draw.two_j) / 2
        spins = sectors.groups.spins[j > 0]
        own = sq.SpinBath.from_tensors(bath.coupling[spins], bath.field[spins], j[j > 0], beta=0)
        H = [model.static, *([x.operator, x.value] for x in model.drives)]
        own = sq.Model(H, model.L, own, pulses=model.pulses, loss=model.loss)
        total = total + reference.evolve(own, vectors.reshape(len(vectors), -1).T, TIMES).states
    return total


@pytest.mark.parametrize("name", CASES)
def test_a_run_is_the_dense_evolution_of_its_draws(name, monkeypatch):
    use(monkeypatch, "sampled")
    model, state = CASES[name]
    method = TYPICAL.changed(dt=0.02 if model.drives else None)
    found = sq.solve(model, state, TIMES, method=method, ntraj=range(3, 4), seed=7).states
    assert abs(found - dense_run(model, state, 7, 3)).max() < (1e-7 if model.drives else 1e-8)


@pytest.mark.parametrize("name", ["two charges", "warm", "tilted bath", "heavy sectors", "a pair"])
def test_the_mean_is_the_sum_over_all_sectors(name, monkeypatch):
    model, state = CASES[name]
    operators = [X, Y, Z] if model.dimension == 2 else [P_S, S1[2]]
    problem = model, state, TIMES[::3], [*operators, sq.Integral(operators[0])]
    exact = sq.solve(*problem, method=sq.Exact(), bath_spins=True)
    use(monkeypatch, "sampled")
    found = sq.solve(*problem, method=TYPICAL, ntraj=24, seed=1, bath_spins=True)
    assert np.max(found.stderr) < 0.025
    assert (
        abs(np.subtract(found.expect, exact.expect)) < np.multiply(4, found.stderr) + 1e-12
    ).all()
    assert abs(found.bath_spins - exact.bath_spins).max() < 0.02


@given(
    st.integers(0, 2**32),
    st.sampled_from([0, 0.3, 0.9, 0.999, 1 - 1e-5, 1 - 1e-9]),
    st.lists(st.integers(0, 40), min_size=3, max_size=3),
)
def test_the_weights_of_a_run_add_up_to_one(seed, polarization, counts):
    model = central((0, 0, polarization), counts=np.add(counts, [1, 0, 0]))
    (run,) = draws.draws(Sectors.finest(Problem.parse(model, [1, 0], [0, 1])), seed, np.array([0]))
    assert len(run) <= draws.DRAWS
    assert min(x.weight for x in run) > 0
    assert sum(x.weight for x in run) == pytest.approx(1, abs=1e-12)


def test_each_sector_is_drawn_as_often_as_its_multiplicity_says():
    counts, found = (6, 5, 4), {}
    sectors = Sectors.finest(Problem.parse(central(), [1, 0], [0, 1]))
    for run in draws.draws(sectors, 1, np.arange(2000)):
        for draw in run:
            found[*draw.two_j] = found.get((*draw.two_j,), 0) + draw.weight / 2000

    def chance(n, two_j):
        down = (n - two_j) // 2
        return (two_j + 1) * (math.comb(n, down) - (down and math.comb(n, down - 1))) / 2**n

    assert len(found) == 4 * 3 * 3
    for two_j, share in found.items():
        assert share == pytest.approx(math.prod(map(chance, counts, two_j)), abs=2e-3)


def test_runs_do_not_depend_on_their_batch_and_resume(tmp_path, monkeypatch, ticking):
    use(monkeypatch, "sampled")
    problem, call = (
        (*CASES["pulse that keeps Jz"], TIMES),
        {"method": TYPICAL, "ntraj": 3, "seed": 1},
    )
    whole, path = sq.solve(*problem, **call, batch_size=1), tmp_path / "run.nc"
    with pytest.warns(sq.AccuracyWarning, match="The timeout came"):
        sq.solve(*problem, **call, batch_size=3, checkpoint=path, timeout=0.025)
    assert abs(sq.solve(*problem, **call, checkpoint=path).states - whole.states).max() < 1e-13


@pytest.mark.parametrize("count", [150, 5000])
def test_a_group_has_no_cap(count):
    """A large hot box model has ⟨σz⟩ = 1/3 + (2/3)(1 − τ²) exp(−τ²/2), τ = t/2, up to 1/N.

    Merkulov, Efros and Rosen, Phys. Rev. B 65, 205309.
    """
    model, tau = sq.Model(0 * Z, S, sq.SpinBath([count**-0.5] * count, 0, beta=0)), TIMES[1:]
    found = sq.solve(model, [1, 0], 2 * TIMES, [Z], tol=0.01, seed=1).expect[0][1:]
    assert abs(found - 1 / 3 - 2 / 3 * (1 - tau**2) * np.exp(-(tau**2) / 2)).max() < 0.01


def test_many_large_sectors_are_drawn_and_few_are_summed():
    def plan(counts):
        return TYPICAL.resolve(Problem.parse(central(counts=counts), [1, 0], TIMES))

    assert plan((60, 50, 40)).draws == draws.DRAWS
    assert plan((6, 5, 4)).draws == 1
