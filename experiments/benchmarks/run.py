"""Time spinqsd_tn beside its peers, each on one core, to the same error against a reference.

All programs take the longest steps that they can, and a spline gives the reference's times.
"""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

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
args = flags.parse_args()
warnings.simplefilter("ignore", sq.AccuracyWarning)  # the errors are measured here


def ours(name: str) -> dict[str, Any]:
    model, state, e_ops, end = {
        "golden60": (golden(60), [1, 0], PAULI, 20),
        "flavin_tryptophan": (*flavin_tryptophan(), 100),
        "box100": (box(100), [1, 0], {"z": sq.sigmaz()}, 10),
    }[name]
    method = BY_HAND[name]
    data, end = case(name), method.dt if args.small else end
    grid = long_steps(method.dt, end)
    options = {"method": method, "seed": 1, "dtype": "complex64", "device": args.device}
    sq.solve(
        model, state, grid[:2], e_ops, ntraj=1, **options
    )  # loads what is imported on first use
    clock = time.process_time if on_cpu(args.device) else time.perf_counter
    began = clock()
    result = sq.solve(model, state, grid, e_ops, ntraj=2 if args.small else SAMPLES, **options)
    seconds, kept = clock() - began, data["times"] <= end
    splines = {
        k: make_interp_spline(grid, x, min(7, len(grid) - 1)) for k, x in result.expect.items()
    }
    error = max(abs(f(data["times"][kept]) - data[k][kept]).max() for k, f in splines.items())
    return {
        "peer": "spinqsd_tn",
        "settings": f"{method}, complex64",
        "seconds": seconds,
        "error": error,
    }


def peer(program: str, name: str) -> dict[str, Any] | None:
    script = Path(__file__).parent / "peers" / f"run_{program}.py"
    done = subprocess.run([args.peers_python, script, name], capture_output=True, text=True)
    if done.returncode == 3:
        return None
    if done.returncode:
        sys.exit(done.stderr)
    row = json.loads(done.stdout.splitlines()[-1])
    if row["samples"]:
        row["seconds"] *= SAMPLES
        row["settings"] += f"; {row['samples']} samples timed, scaled to {SAMPLES}"
    return row


threads = torch.get_num_threads()
torch.set_num_threads(1)
print("| case | program | settings | error | seconds | over ours |\n|---|---|---|---|---|---|")
numbers = {}
for name in args.cases[:2] if args.small else args.cases:
    rows = {"spinqsd_tn": ours(name)}
    rows |= {program: peer(program, name) for program in PEERS[name] if not args.small}
    for program, row in rows.items():
        if row is None:
            print(f"| {name} | {program} | not installed, skipped | | | |")
            continue
        error = "" if row["error"] is None else f"{row['error']:.1e}"
        ratio = row["seconds"] / rows["spinqsd_tn"]["seconds"]
        cells = name, row["peer"], row["settings"], error, f"{row['seconds']:.3g}", f"{ratio:.1f}"
        print(f"| {' | '.join(cells)} |", flush=True)
    numbers[name] = rows
torch.set_num_threads(threads)
save(args.out, numbers)
