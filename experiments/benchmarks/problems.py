"""The problems of the benchmarks, each with its reference. They use the public API alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import common
import numpy as np
import xarray
from common import PAULI, case
from scipy.interpolate import make_interp_spline

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Lattice, Nucleus, RadicalPair

X, Z = {"x": sq.sigmax()}, {"z": sq.sigmaz()}
NV = {"spin": 1, "zero_field_splitting": "2.87 GHz", "time_unit": "ms"}
SEED = 1


@dataclass
class Means:
    """Mean values in time. Building the model is part of the work, and so of the time."""

    build: Callable[[], sq.Model]
    state: Any
    times: np.ndarray
    e_ops: dict[str, Any]
    expected: np.ndarray  # (observable, time)

    def solve(self, outputs: int | None = None, **call: Any) -> sq.Result:
        """Solve up to the first `outputs` times."""
        problem = self.build(), self.state, self.times[:outputs], self.e_ops
        return sq.solve(*problem, seed=SEED, device="cpu", **call)

    def error(self, result: sq.Result) -> float:
        """The largest difference from the reference."""
        values = np.array(list(result.expect.values()))
        return abs(values - self.expected[:, : values.shape[1]]).max()


class Splined(Means):
    """With outputs at the ends of the steps alone, and a spline through them, as the peers have."""

    def solve(self, outputs: int | None = None, **call: Any) -> sq.Result:
        dt = call["method"].dt
        steps = dt * np.arange(np.ceil(self.times[-1] / dt) + 1)
        steps = np.union1d(steps, steps[:2] + dt / 2)  # a spline is poorest at its ends
        problem = self.build(), self.state, steps[:outputs], self.e_ops
        return sq.solve(*problem, seed=SEED, device="cpu", keep_runs=True, **call)

    def curves(self, result: sq.Result) -> np.ndarray:
        """(trajectory, time, observable), at the times of the reference."""
        values = np.stack(list(result.runs_expect.values()), -1)
        spline = make_interp_spline(result.times, values, min(7, len(result.times) - 1), axis=1)
        return spline(self.times[self.times <= result.times[-1]])

    def misses(self, result: sq.Result) -> np.ndarray:
        """(time, observable): the mean less the reference."""
        mean = self.curves(result).mean(0)
        return mean - self.expected.T[: len(mean)]

    def error(self, result: sq.Result) -> float:
        return abs(self.misses(result)).max()


@dataclass
class Trajectories:
    """Single trajectories, set against those of a better method on the same random numbers."""

    model: sq.Model
    state: Any
    times: np.ndarray
    reference: Any

    def __post_init__(self) -> None:
        self.expected = cache(partial(self.solve, method=self.reference))

    def solve(self, outputs: int | None = None, **call: Any) -> sq.Result:
        problem = self.model, self.state, self.times[:outputs], PAULI
        return sq.solve(*problem, seed=SEED, device="cpu", keep_runs=True, **call)

    def error(self, result: sq.Result) -> float:
        """The median over trajectories of the largest difference from the reference."""
        expected = self.expected(len(result.times), ntraj=result.ntraj).runs_expect
        gaps = [abs(result.runs_expect[key] - expected[key]) for key in PAULI]
        return np.median(np.max(gaps, (0, 2)))


class FieldSweep:
    """The case `mary` or `mary_relaxation`: two yields, and the triplet's population in time."""

    def __init__(self, name: str, curves: bool = True) -> None:
        self.data = data = case(name)
        self.times = data["times"] if curves else data["times"][:1]
        names = {"singlet_rate": "k_rec", "escape_rate": "k_esc"}
        names |= {"singlet_triplet_dephasing": "k_std", "random_field_rate": "k_rf"}
        rates = {name: (data[key], "/ns") for name, key in names.items() if key in data}
        self.pair = partial(RadicalPair, *([Nucleus("1H", (a, "mT"))] for a in data["a"]), **rates)

    def solve(self, outputs: int | None = None, **call: Any) -> xarray.Dataset:
        pair = self.pair(field=0)
        triplet = 3 * pair.triplet
        e_ops = [pair.yields["singlet_yield"], sq.Integral(self.data["k_esc"] * triplet)]
        e_ops += [triplet] if len(self.times) > 1 else []
        problem = {"B": self.data["fields"]}, triplet, [*self.times[:outputs], np.inf], e_ops
        return sq.sweep(lambda B: self.pair(field=(B, "mT")).model, *problem, device="cpu", **call)

    def error(self, result: xarray.Dataset) -> float:
        data = self.data
        yields = np.transpose([data["singlet_yield"], data["escape_yield"]])
        gaps = [result.expect.values[:, :2, -1] - yields]
        if len(self.times) > 1:
            triplet = result.expect.sel(B=1).values[2, :-1]
            at_1_mT = data["triplet"][1] if "triplet" in data else data["triplet_at_1_mT"]
            gaps.append(triplet - at_1_mT[: len(triplet)])
        return max(abs(gap).max() for gap in gaps)


def stored(
    name: str, model: sq.Model, state: Any = (1, 0), e_ops: Any = PAULI, end: float = np.inf
) -> Means:
    """A problem whose reference is the case of that name."""
    data = case(name)
    kept = data["times"] <= end
    expected = np.array([data[key][kept] for key in e_ops])
    return Means(lambda: model, state, data["times"][kept], e_ops, expected)


def splined(name: str) -> Splined:
    return Splined(**vars(PROBLEMS[name]()))


def singlet_yield(pair: Callable[[], RadicalPair], expected: float) -> Means:
    state, e_ops = pair().singlet, {"yield": pair().yields["singlet_yield"]}
    times = np.array([0, np.inf])
    return Means(lambda: pair().model, state, times, e_ops, np.array([[0, expected]]))


def relaxing(name: str, count: int, **radio: str) -> Means:
    data = case("relaxing")
    tensors = zip(data["isotopes"][:count], data["hyperfine"], strict=False)
    nuclei = [Nucleus(str(isotope), (np.diag(A), "mT")) for isotope, A in tensors]
    rates = {"singlet_rate": "10 /us", "escape_rate": "1 /us", "random_field_rate": "1 /us"}
    terms = {"field": "30 0 40 uT", "nuclear_zeeman": False, **rates, **radio}
    return singlet_yield(partial(RadicalPair, nuclei, [], **terms), data[name])


def decay6() -> Means:
    model = common.driven(6, beta=1)
    return stored("decay6", sq.Model(model.H, model.L, model.bath, c_ops=[np.eye(2, k=-1) / 2]))


def cluster_echo(order: int) -> Means:
    """The reference is PyCCE's curve at the same order."""
    data, e_ops = case("nv_echo"), {"real": sq.sigmax(), "imaginary": -sq.sigmay()}
    build = partial(common.nv_echo, 8.0 * (order - 1))
    return Means(build, [1, 1], data["times"], e_ops, data[f"order{order}"])


def carbons(count: int) -> list[Nucleus]:
    return Lattice("diamond").draw("3.6 nm", seed=1, nearest="0.5 nm")[:count]


def independent_echo(count: int, pulses: int) -> Means:
    """An NV centre at 500 G among nuclei that do not couple to each other."""
    nuclei, durations = carbons(count), np.linspace(0, 0.1, 200)
    centre = partial(
        CentralSpin, nuclei, field="500 G", **NV, nuclear_dipolar=False, mediated=False
    )
    expected = common.cpmg_coherence(nuclei, 500, pulses, 1000 * durations)
    state, e_ops = centre().state, {"coherence": centre().e_ops["coherence"]}
    return Means(lambda: centre().cpmg(pulses), state, durations, e_ops, expected[None])


def default_echo() -> Means:
    """The echo of the manual, whose pairs the program chooses. The reference keeps all pairs."""
    nuclei = Lattice("diamond").draw("3 nm", seed=0, nearest="0.5 nm")
    centre, durations = partial(CentralSpin, nuclei, field="3000 G", **NV), np.linspace(0, 2, 51)
    whole = centre(nuclear_dipolar=True, mediated=True)
    e_ops = {"magnitude": whole.e_ops["magnitude"]}
    expected = sq.solve(whole.hahn_echo(), whole.state, durations, e_ops, device="cpu").expect
    return Means(
        lambda: centre().hahn_echo(), whole.state, durations, e_ops, expected["magnitude"][None]
    )


def revival(n: int) -> Means:
    times = np.linspace(0, np.sqrt(2) * np.pi, 200)
    expected = np.cos(times / np.sqrt(2)) ** (2 * n)
    return Means(partial(common.revival, n), [1, 1], times, X, expected[None])


def polarised(n: int) -> Means:
    """H = Σ S·J with all n spins up, which holds one excitation at most."""
    model = sq.Model(np.zeros((2, 2)), sq.jmat(0.5), sq.SpinBath(np.ones(n), 0))
    times = np.linspace(0, 6 / n, 4)
    expected = (1 + n * np.cos((n + 1) * times / 2)) / (n + 1)
    return Means(lambda: model, [1, 1], times, X, expected[None])


def million() -> Means:
    """The reference has finer settings, and a tenth of the spins to keep the peak memory low."""
    build, times = partial(common.golden, 10**6), case("golden60")["times"]
    method = sq.DirectMPS(24, groups=80, max_level=6, dt=0.1)
    expected = sq.solve(
        common.golden(10**5), [1, 0], times, PAULI, method=method, device="cpu"
    ).expect
    return Means(build, [1, 0], times, PAULI, np.array(list(expected.values())))


def long_spin() -> Trajectories:
    model = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.02], 1, j=1000))
    return Trajectories(
        model, [1, 0], np.linspace(0, 5, 11), sq.Exact(readout="nonlinear", dt=0.02)
    )


def large_system() -> Means:
    """A spin 31/2 among 12 cold spins. The reference is `Exact`."""
    spin = sq.jmat(15.5) / 15.5
    model = sq.Model(spin[0], [spin[2], 0, 0], common.golden(12).bath)
    problem = np.eye(32)[:2].sum(0), np.linspace(0, 4, 5), dict(zip("xyz", spin, strict=True))
    expected = sq.solve(model, *problem, method=sq.Exact(), device="cpu").expect
    return Means(lambda: model, *problem, np.array(list(expected.values())))


def cold_trajectories(n: int, end: float, bond: int) -> Trajectories:
    reference = sq.DirectMPS(bond, dt=0.05, readout="nonlinear")
    return Trajectories(common.golden(n), [1, 0], np.arange(0, end + 0.1, 0.5), reference)


def hot_trajectories() -> Trajectories:
    rng = np.random.default_rng(0)
    bath = sq.SpinBath(rng.uniform(0.2, 0.6, 200), rng.uniform(0, 2, 200), beta=0)
    model = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], bath)
    reference = sq.DirectMPS(24, integrator="tebd", dt=0.05, readout="nonlinear")
    return Trajectories(model, [1, 1], np.linspace(0, 1.2, 7), reference)


def dephasing_trajectories(n: int, end: float) -> Trajectories:
    """Pure dephasing, where each trajectory has a closed form at any size."""
    model = sq.Model(sq.sigmaz(), [sq.sigmaz(), 0, 0], common.golden(n, 0.2).bath)
    reference = sq.Dephasing(readout="nonlinear", dt=0.1)
    return Trajectories(model, [1, 1], np.linspace(0, end, 3), reference)


PROBLEMS: dict[str, Callable[[], Means | Trajectories | FieldSweep]] = {
    "golden60": lambda: stored("golden60", common.golden(60)),
    "golden60 to t = 5": lambda: stored("golden60", common.golden(60), end=5),
    "cold16": lambda: stored("cold16", common.golden(16)),
    "warm10": lambda: stored("warm10", common.golden(10, beta=0.5)),
    "driven14": lambda: stored("driven14", common.driven(14)),
    "driven100": lambda: stored("driven100", common.driven(100)),
    "decay6": decay6,
    "ohmic100": lambda: stored("ohmic100", common.ohmic(100), [1, 1], X),
    "box100": lambda: stored("box100", common.box(100), e_ops=Z),
    "central49": lambda: stored("central49", common.central(49), e_ops=Z),
    "central999": lambda: stored("central999", common.central(999), e_ops=Z),
    "toy60": lambda: stored("toy60", *common.toy60()),
    "flavin_tryptophan": lambda: stored("flavin_tryptophan", *common.flavin_tryptophan(), end=100),
    "flavin_tryptophan, by a spline": partial(splined, "flavin_tryptophan"),
    "compass14": lambda: singlet_yield(
        partial(common.compass, 45), case("compass14")["singlet_yield"][1]
    ),
    # So high a field cuts off two triplets, and the singlet shares equally with the third.
    "compass14 at 3 T and 100 µs": lambda: singlet_yield(
        partial(common.compass, 45, field=3000, rates=(0.01, 0.01)), 0.5
    ),
    "relaxing, 5 nuclei": partial(relaxing, "five_nuclei", 5),
    "relaxing, 2 nuclei and radio": partial(
        relaxing, "two_nuclei_radio", 2, rf_field="0 5 0 uT", rf_frequency="1.4 MHz"
    ),
    "mary": partial(FieldSweep, "mary"),
    "mary, yields alone": partial(FieldSweep, "mary", curves=False),
    "mary_relaxation": partial(FieldSweep, "mary_relaxation"),
    "mary_relaxation, yields alone": partial(FieldSweep, "mary_relaxation", curves=False),
    "nv_echo, order 2": partial(cluster_echo, 2),
    "nv_echo, order 3": partial(cluster_echo, 3),
    "300 nuclei, Hahn": partial(independent_echo, 300, 1),
    "300 nuclei, CPMG-16": partial(independent_echo, 300, 16),
    "5 nuclei, CPMG-16": partial(independent_echo, 5, 16),
    "NV centre, default terms": default_echo,
    "golden60 to t = 10": partial(cold_trajectories, 60, 10, 24),
    "1000 cold spins to t = 5": partial(cold_trajectories, 1000, 5, 10),
    "200 hot spins to t = 1.2": hot_trajectories,
    "60 spins, 20 steps": partial(dephasing_trajectories, 60, 2),
    "600 spins, 20 steps": partial(dephasing_trajectories, 600, 2),
    "60 spins, 200 steps": partial(dephasing_trajectories, 60, 20),
    "2000 spins, 20 steps": partial(dephasing_trajectories, 2000, 2),
    "10,000 polarised spins": partial(polarised, 10_000),
    "a revival of 100,000 spins": partial(revival, 100_000),
    "a system of 32 levels": large_system,
    "cold2000": lambda: stored("cold2000", common.golden(2000)),
    "warm2000": lambda: stored("warm2000", common.golden(2000, beta=1)),
    "a million spins": million,
    "driven_million": lambda: stored("driven_million", common.driven(10**6)),
    "a spin of j = 1000": long_spin,
}
