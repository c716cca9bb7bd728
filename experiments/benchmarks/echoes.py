"""Whole echo curves against PyCCE, and what the default terms of `CentralSpin` cost.

All are timed warm, from the nuclei to the curve.
"""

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
from common import case, nv_echo, parser, save

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("--peers-python", help="an interpreter that has PyCCE")
args = flags.parse_args()
DATA = case("nv_echo")
NUCLEI = sq.systems.Lattice("diamond").draw("3.6 nm", seed=1, nearest="0.5 nm")[:300]
NV = {"spin": 1, "zero_field_splitting": "2.87 GHz", "time_unit": "ms"}
DURATIONS = np.linspace(0, 0.1, 200)  # ms


def clusters(order: int) -> np.ndarray:
    model, method = nv_echo(8.0 * (order - 1)), sq.Clusters(order, links=438)
    result = sq.solve(model, [1, 1], DATA["times"], method=method, device=args.device)
    return 2 * result.states[:, 0, 1]


def independent(pulses: int) -> np.ndarray:
    apart = {"nuclear_dipolar": False, "mediated": False}
    nv = sq.systems.CentralSpin(NUCLEI, field=(DATA["field"], "G"), **NV, **apart)
    call = {"method": sq.Dephasing(), "device": args.device}
    return 2 * sq.solve(nv.cpmg(pulses), nv.state, DURATIONS, **call).states[:, 0, 1]


def manual(seed: int, **terms: Any) -> tuple[np.ndarray, float]:
    """The echo of `docs/defects.md` with no method, and the seconds of CPU time that it takes."""
    radius = "1.5 nm" if args.small else "3 nm"
    carbons = sq.systems.Lattice("diamond").draw(radius, seed=seed, nearest="0.5 nm")
    began = time.process_time()
    nv = sq.systems.CentralSpin(carbons, field="3000 G", **NV, **terms)
    result = sq.solve(nv.hahn_echo(), nv.state, np.linspace(0, 2, 51), nv.e_ops, device=args.device)
    return result.expect["magnitude"], time.process_time() - began


def timed(work: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    seconds = []
    for _ in range(1 if args.small else 8):
        began, curve = time.perf_counter(), work()
        seconds.append(time.perf_counter() - began)
    return curve, float(np.median(seconds[1:] or seconds))


coupled = {key: DATA[key] for key in ("positions", "hyperfine", "gamma", "field", "times")}
single = coupled | {
    "positions": [x.position("angstrom") for x in NUCLEI],
    "hyperfine": [x.hyperfine("kHz")[2] for x in NUCLEI],
    "gamma": NUCLEI[0].gamma * 1e-7,
    "times": DURATIONS,
}
jobs = {f"order {k}": (partial(clusters, k), coupled | {"order": k, "pulses": 1}) for k in (2, 3)}
for name, count in ("independent, Hahn", 1), ("independent, CPMG-16", 16):
    jobs[name] = partial(independent, count), single | {"order": 1, "pulses": count}

numbers: dict[str, dict[str, Any]] = {}
curves = {}
for name, (work, job) in jobs.items():
    curves[name], seconds = timed(work)
    numbers[name] = {"seconds": seconds}
    if job["order"] > 1:
        numbers[name]["error"] = abs(curves[name] - [1, 1j] @ DATA[name.replace(" ", "")]).max()
if args.peers_python:
    command = [args.peers_python, Path(__file__).parent / "peers" / "run_pycce.py"]
    text = json.dumps({name: x[1] for name, x in jobs.items()}, default=np.ndarray.tolist)
    answer = subprocess.check_output(command, input=text, text=True).splitlines()[-1]
    for name, own in json.loads(answer).items():
        numbers[name] |= {
            "PyCCE's seconds": own["seconds"],
            "times as fast": own["seconds"] / numbers[name]["seconds"],
            "from PyCCE": abs(curves[name] - [1, 1j] @ np.array(own["echo"])).max(),
        }
for seed in range(1 if args.small else 10):
    every = manual(seed, nuclear_dipolar=True, mediated=True)[0]
    curve, seconds = manual(seed)
    numbers[f"default terms, bath {seed}"] = {
        "from all pairs": abs(curve - every).max(),
        "seconds": seconds,
        "seconds with 1.2 nm": manual(seed, nuclear_dipolar="1.2 nm", mediated=True)[1],
    }
print(*numbers.items(), sep="\n")
save(args.out, numbers)
