"""Hot baths and yields, by `tol` with no method. Seconds are by the clock, on all cores."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import case, central, compass, error, flavin_tryptophan, parser, save, toy60

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("parts", nargs="*", help="default: all")
flags.add_argument("--against", type=Path, help="another checkout, to be timed on the flavin pair")
flags.add_argument("--peers-python", help="an interpreter that has RadicalPy")
flags.add_argument("--seed", type=int, default=1)
args = flags.parse_args()
CALL = {"seed": args.seed, "device": args.device}
OTHER = """
import sys, time
sys.path[:0] = sys.argv[1], sys.argv[1] + "/experiments"
import spinqsd_tn as sq
from common import case, flavin_tryptophan
(model, state, e_ops), began = flavin_tryptophan(), time.perf_counter()
sq.solve(model, state, case("flavin_tryptophan")["times"], e_ops, tol=0.01, seed=1, device="cpu")
print(time.perf_counter() - began)
"""


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the median of the seconds."""
    seconds = []
    for _ in range(1 if args.small else repeats):
        began, result = time.perf_counter(), work()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


def curve(name: str, model: sq.Model, state: Any, e_ops: Any, tol: float) -> dict[str, Any]:
    data = case(name)
    times = data["times"][: 3 if args.small else None]
    result, seconds = timed(partial(sq.solve, model, state, times, e_ops, tol=tol, **CALL))
    errors = {"error": error(result, data), "estimated": max(map(np.max, result.error.values()))}
    return {"method": repr(result.method), "runs": result.ntraj, **errors, "seconds": seconds}


def central_spin(n: int) -> dict[str, Any]:
    return curve(f"central{n}", central(n), [1, 0], {"z": sq.sigmaz()}, 0.01)


def flavin() -> dict[str, Any]:
    found = curve("flavin_tryptophan", *flavin_tryptophan(), 0.01)
    if args.against:
        other = float(subprocess.check_output([sys.executable, "-c", OTHER, args.against]))
        found["times as fast"] = other / found["seconds"]
    return found


def singlet_yield(pair: sq.systems.RadicalPair) -> float:
    result = sq.solve(pair.model, pair.singlet, [0, np.inf], pair.e_ops, tol=1e-6, **CALL)
    return float(result.expect["singlet_yield"][-1])


def compass14() -> dict[str, Any]:
    data = case("compass14")
    angles = data["theta_degrees"][: 1 if args.small else None]
    values, seconds = np.transpose([timed(partial(singlet_yield, compass(x))) for x in angles])
    return {"error": abs(values - data["singlet_yield"][: len(angles)]).max(), "seconds": seconds}


def field_and_lifetime() -> dict[str, Any]:
    """The seconds of a yield at 1 mT and 1 µs, and over those, at 3 T, at 100 µs, and at both."""
    found = {}
    pairs = {"4 nuclei": (2, 1), "4 nuclei, k_S = 4 k_T": (2, 4), "14 nuclei": (7, 1)}
    for name, (nuclei, ratio) in list(pairs.items())[: 1 if args.small else None]:
        settings = [(1, 1), (3000, 1), (1, 0.01), (3000, 0.01)]
        own = (compass(45, nuclei, field, (ratio * rate, rate)) for field, rate in settings)
        values, seconds = np.transpose([timed(partial(singlet_yield, x), 5) for x in own])
        found[name] = {"yields": values, "seconds": seconds[0], "ratios": seconds[1:] / seconds[0]}
    return found


def mary() -> dict[str, Any]:
    """The triplet's population at 101 times and two yields, at 40 fields."""
    data = case("mary")
    first, second = ([sq.systems.Nucleus("1H", (a, "mT"))] for a in data["a"])
    rates = {"singlet_rate": data["k_rec"] + data["k_esc"], "triplet_rate": data["k_esc"]}
    pair = partial(
        sq.systems.RadicalPair, first, second, **{k: (x, "/ns") for k, x in rates.items()}
    )
    triplet = 3 * pair(field=0).triplet
    e_ops = [triplet, sq.Integral(data["k_rec"] * (np.eye(4) - triplet))]
    e_ops += [sq.Integral(data["k_esc"] * triplet)]
    problem = {"B": data["fields"]}, triplet, [*data["times"], np.inf], e_ops
    sweep = partial(sq.sweep, lambda B: pair(field=(B, "mT")).model, tol=1e-6, **CALL)
    result, seconds = timed(partial(sweep, *problem), 9)
    alone = timed(partial(sweep, *problem[:2], [0, np.inf], e_ops[1:]), 9)[1]
    values = result.expect.values
    yields = np.transpose([data["singlet_yield"], data["escape_yield"]])
    gaps = values[:, 1:, -1] - yields, values[2, 0, :-1] - data["triplet_at_1_mT"]
    found = {"error": max(abs(x).max() for x in gaps), "curves": seconds, "yields": alone}
    if args.peers_python:
        command = [args.peers_python, Path(__file__).parent / "peers" / "run_radicalpy.py"]
        for name, own in json.loads(subprocess.check_output(command).splitlines()[-1]).items():
            found[f"RadicalPy, {name}"] = own | {"over ours": own["seconds"] / found[name]}
    return found


def bandwidth() -> dict[str, Any]:
    """Of the memory, in GB read and written a second by a sum of two large vectors."""
    first, second = torch.ones(2, 2**16 if args.small else 2**26, dtype=torch.float64)
    return {"GB/s": 3 * first.nbytes / timed(partial(first.add_, second), 5)[1] / 1e9}


PARTS: dict[str, Callable[[], dict[str, Any]]] = {
    "central49": partial(central_spin, 49),
    "central999": partial(central_spin, 999),
    "toy60": lambda: curve("toy60", *toy60(), 0.005),
    **{x.__name__: x for x in (mary, field_and_lifetime, compass14, flavin, bandwidth)},
}
numbers = {}
for name in args.parts or PARTS:
    numbers[name] = PARTS[name]()
    numbers[name]["peak GB so far"] = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6 * 1.024
    )
    print(name, numbers[name], flush=True)
save(args.out, numbers)
