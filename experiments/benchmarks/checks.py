"""What the checks of open settings cost: a call's time over that of one run at its settings."""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import PAULI, case, driven, golden, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
k = np.arange(16)
NEEL = sq.SpinBath(0.5 * np.exp(-k / 16), 0, polarization=np.outer((-1) ** k, [0, 0, 1]))
GOLDEN = golden(60), case("golden60")["times"][: 6 if args.small else None]
CALLS = {
    "golden60, lone": (*GOLDEN, sq.DirectMPS()),
    "Néel, lone": (sq.Model(0 * sq.sigmaz(), sq.jmat(0.5), NEEL), np.arange(31), sq.DirectMPS()),
    "driven, lone": (driven(40), np.linspace(0, 15, 31), sq.DirectMPS()),
    "warm10, lone": (golden(10, beta=0.5), case("warm10")["times"], sq.DirectMPS(thermal="purify")),
    "golden60, trajectories": (*GOLDEN, sq.HierarchyMPS()),
    "golden60, at a given bond": (*GOLDEN, sq.HierarchyMPS(6)),
    "golden60, controlled": (*GOLDEN, sq.HierarchyMPS(readout="controlled")),
}


def timed(model: sq.Model, times: np.ndarray, method: sq.DirectMPS) -> tuple[sq.Result, float]:
    began, call = time.process_time(), {"ntraj": 1000, "seed": 1, "device": args.device}
    return sq.solve(model, [1, 0], times, PAULI, method=method, **call), time.process_time() - began


numbers = {}
timed(golden(12), np.arange(3), sq.DirectMPS(4, dt=0.1))  # loads what is imported on first use
for name, (model, times, method) in list(CALLS.items())[: 1 if args.small else None]:
    if name.endswith("lone"):  # so short that recording its steps would show
        timed(model, times, method)
    checked, seconds = timed(model, times, method)
    again, alone = timed(model, times, checked.method)
    numbers[name] = {
        "method": repr(checked.method),
        "seconds": seconds,
        "over one run": seconds / alone,
        "difference": abs(checked.states - again.states).max(),
        "error": max(map(np.max, checked.error.values())),
    }
    print(name, numbers[name], flush=True)
save(args.out, numbers)
