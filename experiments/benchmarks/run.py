"""Time spinqsd_tn beside its peers, each on one core, to the same error against a reference.

All programs take the longest steps that they can, and a spline gives the reference's times. On a
sampled case they all get the same samples. A peer runs the first few: its time is scaled up, and
its mean is ours over all samples plus its mean difference from ours on those few.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import make_interp_spline

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import (
    BY_HAND,
    PAULI,
    box,
    case,
    flavin_tryptophan,
    golden,
    long_steps,
    on_cpu,
    parser,
    save,
)

import spinqsd_tn as sq

PEERS = {
    "golden60": ["tenpy", "renormalizer", "pyttn"],
    "flavin_tryptophan": ["tenpy", "renormalizer", "pyttn"],
    "box100": ["ace"],
}
SAMPLES = 256  # of the radical pair, for every program: they all average over coherent states

flags = parser(__doc__)
flags.add_argument("cases", nargs="*", default=list(PEERS))
flags.add_argument("--peers-python", default=sys.executable, help="a Python that has the peers")
flags.add_argument("--peers", nargs="*", help="default: all")
flags.add_argument("--shared", type=int, default=32, help="the samples that a peer runs")
flags.add_argument("--tolerances", nargs="*", default=[None], help="Krylov tolerances to try")
flags.add_argument("--repeats", type=int, default=5, help="of a case that is not sampled")
args = flags.parse_args()
warnings.simplefilter("ignore", sq.AccuracyWarning)  # the errors are measured here


def ours(name: str, dtype: str) -> dict[str, Any]:
    """A row with its `curves`, (run, time, observable), and what a peer needs to be judged."""
    model, state, e_ops, end = {
        "golden60": (golden(60), [1, 0], PAULI, 20),
        "flavin_tryptophan": (*flavin_tryptophan(), 100),
        "box100": (box(100), [1, 0], {"z": sq.sigmaz()}, 10),
    }[name]
    method = BY_HAND[name]
    data, end = case(name), method.dt if args.small else end
    grid, kept, runs = (
        long_steps(method.dt, end),
        data["times"] <= end,
        2 if args.small else SAMPLES,
    )
    options = {
        "method": method,
        "seed": 1,
        "dtype": dtype,
        "device": args.device,
        "keep_runs": True,
    }
    result = sq.solve(model, state, grid, e_ops, ntraj=min(runs, 16), **options)  # compiles
    clock, seconds = time.process_time if on_cpu(args.device) else time.perf_counter, []
    for _ in range(args.repeats if result.ntraj == 1 else 1):
        began = clock()
        result = sq.solve(model, state, grid, e_ops, ntraj=runs, **options)
        values = np.stack(list(result.runs_expect.values()), -1)
        curves = make_interp_spline(grid, values, min(7, len(grid) - 1), axis=1)(
            data["times"][kept]
        )
        seconds.append(clock() - began)
    return {
        "program": "spinqsd_tn",
        "settings": f"{method}, {dtype}",
        "seconds": np.median(seconds),
        "curves": curves,
        "misses": curves.mean(0) - np.stack([data[key][kept] for key in e_ops], -1),
        "samples": result.runs_initial_spins if result.ntraj > 1 else None,
    }


def peer(program: str, name: str, own: dict[str, Any], tolerance: str | None) -> dict[str, Any]:
    script, sampled = Path(__file__).parent / "peers" / f"run_{program}.py", len(own["curves"]) > 1
    command = [args.peers_python, script, name, *(["--tolerance", tolerance] if tolerance else [])]
    rows: list[dict[str, Any]] = []
    with tempfile.TemporaryDirectory() as folder:
        if sampled:
            np.save(Path(folder, "samples.npy"), own["samples"][: args.shared])
            command += "--samples", Path(folder, "samples.npy")
        for _ in range(1 if sampled or program == "ace" else args.repeats):
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode == 3:
                return {}
            if done.returncode:
                sys.exit(done.stderr)
            rows.append(json.loads(done.stdout.splitlines()[-1]))
    curves = np.array(rows[0]["curves"])
    return rows[0] | {
        "seconds": np.median([row["seconds"] for row in rows]) * len(own["curves"]),
        "misses": own["misses"] + (curves - own["curves"][: len(curves)]).mean(0),
    }


def report(name: str, row: dict[str, Any], own: list[dict[str, Any]]) -> dict[str, Any]:
    shown = {key: row[key] for key in ("program", "settings", "seconds")}
    shown["error"] = abs(row["misses"]).max()
    cells = name, row["program"], row["settings"], f"{shown['error']:.1e}", f"{row['seconds']:.3g}"
    ratios = (f"{row['seconds'] / base['seconds']:.1f}" for base in own)
    print(f"| {' | '.join([*cells, *ratios])} |", flush=True)
    return shown


threads = torch.get_num_threads()
torch.set_num_threads(1)
print("| case | program | settings | error | seconds | over ours | over ours in complex64 |")
print("|---" * 7 + "|")
numbers = {}
for name in args.cases[:2] if args.small else args.cases:
    own = [ours(name, dtype) for dtype in ("complex128", "complex64")]
    numbers[name] = [report(name, row, own) for row in own]
    for program in (
        [] if args.small else [x for x in PEERS[name] if x in (args.peers or PEERS[name])]
    ):
        for tolerance in args.tolerances:
            if row := peer(program, name, own[0], tolerance):
                numbers[name].append(report(name, row, own))
            else:
                print(f"| {name} | {program} | not installed, skipped | | | | |")
torch.set_num_threads(threads)
save(args.out, numbers)
