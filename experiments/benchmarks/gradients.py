"""What a gradient costs beside one solve, its memory, and the hierarchy's under a drive."""

import multiprocessing
import resource
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import PAULI, golden, parser, save, table
from report import best_time

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Lattice, Nucleus, RadicalPair

Case = tuple[Callable[..., sq.Result], list[Any]]  # a solve, and the parameters that it takes


def pulsed(n: int, method: Any, end: float = 10, beta: float = np.inf, **keywords: Any) -> Case:
    """The model of the paper's Fig. 2, by its couplings, its frequencies and 100 knots."""
    bath, knots = golden(n).bath, np.linspace(0, end, 100)

    def solve(g: Any, omega: Any, values: Any = None) -> sq.Result:
        H = [sq.sigmax() / 2, *([] if values is None else [[sq.sigmaz(), (knots, values)]])]
        model = sq.Model(H, [sq.sigmaz(), 0, 0], sq.SpinBath(g, omega, beta=beta))
        return sq.solve(model, [1, 0], np.linspace(0, end, 51), PAULI, method=method, **keywords)

    return solve, [bath.coupling[:, 0, 0], -bath.field[:, 2], 0.3 * np.cos(knots)]


def undriven(n: int, method: Any, **keywords: Any) -> Case:
    solve, parameters = pulsed(n, method, **keywords)
    return solve, parameters[:2]


def radical_pair(n: int, **relaxation: Any) -> Case:
    """Its singlet yield, by the tensors of n protons."""

    def solve(tensors: Any) -> sq.Result:
        nuclei = [Nucleus("1H", (A, "mT")) for A in tensors]
        rates = {"singlet_rate": "1 /us", "triplet_rate": "2 /us", "exchange": "0.01 mT"}
        pair = RadicalPair(nuclei[::2], nuclei[1::2], field="50 uT", **rates, **relaxation)
        return sq.solve(pair.model, pair.singlet, [0, np.inf], pair.e_ops, method=sq.Exact())

    return solve, [np.random.default_rng(0).normal(0, 0.2, (n, 3, 3))]


def echo(n: int, pulses: int, method: Any, **terms: Any) -> Case:
    """Of an NV centre at 101 durations, by the positions of its n nearest ¹³C."""
    nuclei = Lattice("diamond").draw("4 nm", seed=0, nearest="0.5 nm")
    places = np.array([x.position("nm") for x in nuclei[:n]])

    def solve(places: Any) -> sq.Result:
        nuclei = [Nucleus.at("13C", (r, "nm")) for r in places]
        nv = CentralSpin(nuclei, field="500 G", spin=1, zero_field_splitting="2.87 GHz", **terms)
        return sq.solve(
            nv.cpmg(pulses), nv.state, np.linspace(0, 400, 101), nv.e_ops, method=method
        )

    return solve, [places]


def with_gradient(solve: Callable[..., sq.Result], parameters: list[Any]) -> float:
    """The derivative of the sum of all values, as all parameters grow in proportion."""
    tensors = [torch.tensor(x, requires_grad=True) for x in parameters]
    sum(x.sum() for x in solve(*tensors).expect.values()).backward()
    return sum(float((x.grad * x.detach()).sum()) for x in tensors)


def costs(small: bool) -> list[dict[str, Any]]:
    few, end = (4, 1) if small else (None, 10)
    secular = {"mediated": False, "secular": True}
    cases = {
        "DirectMPS(12), 60 spins, a pulse": pulsed(few or 60, sq.DirectMPS(12, dt=0.2), end),
        "DirectMPS(12) by TEBD, the same": pulsed(
            few or 60, sq.DirectMPS(12, dt=0.05, integrator="tebd"), end
        ),
        "DirectMPS(8), 20 warm spins, 32 trajectories": undriven(
            few or 20, sq.DirectMPS(8, dt=0.2, thermal="sample"), end=end, beta=1, ntraj=32, seed=0
        ),
        "Exact, 14 cold spins": undriven(few or 14, sq.Exact(), end=end),
        "Exact, 10 cold spins, a pulse": pulsed(few or 10, sq.Exact(dt=0.2), end),
        "Exact, 7 warm spins": undriven(few or 7, sq.Exact(), end=end, beta=1),
        "Exact, the yield with 6 protons": radical_pair(2 if small else 6),
        "Exact, the yield with 5 protons and relaxation": radical_pair(
            1 if small else 5, random_field_rate="1 /us"
        ),
        "Dephasing, 300 nuclei, CPMG-16": echo(
            few or 300, 16, sq.Dephasing(), nuclear_dipolar=False, **secular
        ),
        "Clusters(2), 100 nuclei, Hahn": echo(
            few or 100, 1, sq.Clusters(2), nuclear_dipolar="0.8 nm", **secular
        ),
    }
    rows = []
    for name, (solve, parameters) in cases.items():
        with_gradient(solve, parameters)  # which compiles the kernels
        slope, both = best_time(lambda: with_gradient(solve, parameters), 1 if small else 3)  # noqa: B023
        once = best_time(lambda: solve(*parameters), 1 if small else 5)[1]  # noqa: B023
        step = 1e-3 if "DirectMPS" in name else 1e-6  # a truncation is not smooth to every digit
        up, down = (solve(*(x * (1 + h) for x in parameters)).expect for h in (step, -step))
        count = sum(x.size for x in parameters)
        rows.append(
            {
                "problem": name,
                "parameters": count,
                "one solve": once,
                "with gradient": both / once,
                "gain over differences": (count + 1) * once / both,
                "slope": slope,
                "difference": sum(float((up[k] - down[k]).sum()) for k in up) / (2 * step),
            }
        )
    return rows


def _peak_memory(steps: int, n: int) -> float:
    with_gradient(*undriven(n, sq.DirectMPS(12, dt=10 / steps)))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def memory(small: bool) -> list[dict[str, Any]]:
    """The peak of a process never falls, so this part comes first, with a fork for each length."""
    rows = []
    for steps in (50,) if small else (100, 400, 1600, 6400):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            rows.append(
                {"steps": steps, "MB": pool.apply(_peak_memory, (steps, 4 if small else 60))}
            )
    return rows


def hierarchy(small: bool) -> list[dict[str, Any]]:
    """The derivative of ⟨σz(t)⟩ by the amplitude of a drive 0.6 cos(t) σz, among 100 spins."""
    bath, rows = golden(4 if small else 100).bath, []
    levels = sq.HierarchyMPS(8, dt=0.25, level_weight=0.2, readout="conditional")
    for t in (2,) if small else (5, 10, 15, 40):
        row: dict[str, Any] = {"t": t}
        methods = {"DirectMPS": sq.DirectMPS(40, dt=0.25), "hierarchy": levels}
        for name, method in [*methods.items()][t > 15 :]:
            amplitude = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
            H = [sq.sigmax() / 2, [amplitude * torch.tensor(sq.sigmaz()), np.cos]]
            model, ntraj = (
                sq.Model(H, [sq.sigmaz(), 0, 0], bath),
                64 if small else 4096 if t <= 15 else 1024,
            )
            result = sq.solve(
                model, [1, 0], [0, t], [sq.sigmaz()], method=method, ntraj=ntraj, seed=1
            )
            result.expect[0][-1].backward()
            row |= {
                name: float(amplitude.grad),
                "standard error": float(result.grad_stderr(amplitude)),
            }
        rows.append(row)
    return rows


if __name__ == "__main__":
    PARTS = {"memory": memory, "costs": costs, "hierarchy": hierarchy}
    flags = parser(__doc__)
    flags.add_argument("parts", nargs="*", choices=[[], *PARTS], help="default: all")
    args, numbers = flags.parse_args(), {}
    torch.set_num_threads(1)
    for part in (x for x in PARTS if x in (args.parts or PARTS)):
        with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
            numbers[part] = PARTS[part](args.small)
        print(table(numbers[part]), flush=True)
    save(args.out, numbers)
