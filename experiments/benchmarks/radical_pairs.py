"""Radical pairs with relaxation. Seconds are by the clock, and include building the models."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import case, parser, save

import spinqsd_tn as sq
from spinqsd_tn.systems import Nucleus, RadicalPair

flags = parser(__doc__)
flags.add_argument("parts", nargs="*", help="default: all")
flags.add_argument("--peers-python", help="an interpreter that has RadicalPy")
args = flags.parse_args()
CALL = {"tol": 1e-6, "device": args.device}


def timed(work: Callable[[], Any], repeats: int) -> tuple[Any, float]:
    """The result, and the median of the seconds."""
    seconds = []
    for _ in range(1 if args.small else repeats):
        began, result = time.perf_counter(), work()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


def mary_relaxation() -> dict[str, Any]:
    """The triplet's population at 101 times and two yields, at 40 fields."""
    data = case("mary_relaxation")
    keys = {"singlet_rate": "k_rec", "escape_rate": "k_esc"}
    keys |= {"singlet_triplet_dephasing": "k_std", "random_field_rate": "k_rf"}
    nuclei = ([Nucleus("1H", (a, "mT"))] for a in data["a"])
    pair = partial(RadicalPair, *nuclei, **{k: (data[x], "/ns") for k, x in keys.items()})
    triplet = 3 * pair(field=0).triplet
    e_ops = [triplet, pair(field=0).yields["singlet_yield"], sq.Integral(data["k_esc"] * triplet)]
    sweep = partial(sq.sweep, lambda B: pair(field=(B, "mT")).model, {"B": data["fields"]}, triplet)
    result, seconds = timed(partial(sweep, [*data["times"], np.inf], e_ops, **CALL), 9)
    alone = timed(partial(sweep, [0, np.inf], e_ops[1:], **CALL), 9)[1]
    gaps = (
        result.expect.values[:, 1:, -1].T - [data["singlet_yield"], data["escape_yield"]],
        result.expect.sel(B=data["triplet_fields"]).values[:, 0, :-1] - data["triplet"],
    )
    found = {"error": max(abs(x).max() for x in gaps), "curves": seconds, "yields": alone}
    if args.peers_python:
        script = Path(__file__).parent / "peers" / "run_radicalpy.py"
        output = subprocess.check_output([args.peers_python, script, "mary_relaxation"])
        peer = json.loads(output.splitlines()[-1])
        quickest = min(peer[name]["seconds"] for name in ("curves", "dense_curves"))
        found["RadicalPy"] = peer
        found["times as fast"] = {
            "curves and yields": (quickest + peer["yields"]["seconds"]) / seconds,
            "yields alone": peer["yields"]["seconds"] / alone,
        }
    return found


def sizes() -> dict[str, Any]:
    """A whole yield with anisotropic nuclei, by the number of states, and with a radio field."""
    tensors = ["-0.1 -0.1 1.76", "-0.02 -0.02 0.6", "-0.2 -0.4 -0.5", "0.4 0.4 0.5", "0.3 0.2 0.3"]
    nuclei = [Nucleus("14N" if k < 2 else "1H", f"{x} mT") for k, x in enumerate(tensors)]
    rates = {"singlet_rate": "10 /us", "escape_rate": "1 /us", "random_field_rate": "1 /us"}
    radio, found = {"rf_field": "0 5 0 uT", "rf_frequency": "1.4 MHz"}, {}

    def solved(count: int, **more: str) -> float:
        pair = RadicalPair(nuclei[:count], [], field="30 0 40 uT", **rates, **more)
        result = sq.solve(pair.model, pair.singlet, [0, np.inf], pair.yields, **CALL)
        return float(result.expect["singlet_yield"][-1])

    for count in [1] if args.small else [1, 2, 3, 5]:
        states = 4 * int(np.prod([2 * x.j + 1 for x in nuclei[:count]]))
        for name, more in ("", {}), (", radio", radio):
            value, seconds = timed(partial(solved, count, **more), 3 if count < 5 else 1)
            found[f"{states} states{name}"] = {"yield": value, "seconds": seconds}
    return found


def powder() -> dict[str, Any]:
    """The quadrature's estimated error over its difference from a far finer grid."""
    nuclei = [Nucleus("14N", "-0.1 -0.1 1.76 mT")], [Nucleus("1H", "-0.2 -0.4 -0.5 mT")]
    cases = {
        "50 uT, 1 us": (0.05, {"escape_rate": "1 /us"}),
        "50 uT, 50 us": (0.05, {"escape_rate": "0.02 /us"}),
        "1 mT, dipolar": (1, {"escape_rate": "1 /us", "dipolar": "-0.4 mT"}),
        "1 T, g tensor": (1000, {"escape_rate": "100 /us", "first_g": [2.002, 2.005, 2.009]}),
    }
    degrees, found = (9, 15) if args.small else (9, 15, 21, 31, 71), {}
    for name, (field, keys) in list(cases.items())[: 1 if args.small else None]:

        def pair(direction: np.ndarray, field: float = field, keys: Any = keys) -> RadicalPair:
            return RadicalPair(*nuclei, field=(field * direction, "mT"), **keys)

        own = pair(np.zeros(3))
        singlet = [sq.Integral(own.model.loss @ own.e_ops["singlet"])]
        problem = lambda n, pair=pair: pair(n).model, own.singlet, [0, np.inf], singlet
        *coarse, fine = (
            sq.powder_average(*problem, degree=x, hemisphere=True, tol=0.1).isel(time=-1)
            for x in degrees
        )
        found[name] = {
            "degrees": degrees[:-1],
            "error": [abs(x.expect - fine.expect).item() for x in coarse],
            "estimated": [x.quadrature_error.item() for x in coarse],
        }
    return found


PARTS = {x.__name__: x for x in (mary_relaxation, sizes, powder)}
numbers = {}
for name in args.parts or PARTS:
    numbers[name] = PARTS[name]()
    print(name, numbers[name], flush=True)
save(args.out, numbers)
