"""The calls behind the files in `0.3.0`, which that version (commit cc6d0fb) wrote.

Never regenerate those files. They came from `python calls_0_3_0.py` with that version on the path,
but for the study files, which are its input. `reported.json` holds what it read from them.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import spinqsd_tn as sq
from spinqsd_tn.cli import main
from spinqsd_tn.run import ledger
from tests.released import calls
from tests.released.calls import COLD, ECHO, EQUAL, LOSSY, PAULI, SEED, TIMES, WARM, YIELD, X, Z

FOLDER = Path(__file__).parent / "0.3.0"
STUDIES = "pair", "powder"

LOWER = np.eye(2, k=-1)
OPEN = sq.Model(
    0.5 * X, [Z, 0, 0], calls.bath(), c_ops=[LOWER, [Z, np.cos]], pulses=[(0.5, [LOWER, LOWER.T])]
)
COUPLED = sq.SpinBath.from_tensors(
    np.multiply.outer([0.3, 0.2, 0.4], [[0.5, 0, 1]]),
    np.outer([0.5, 1, 1.5], [0, 0, 1]),
    [0.5, 1, 0.5],
    beta=0,
    quadrupole=np.multiply.outer([0, 0.1, 0], np.diag([-1, -1, 2])),
    pairs=[(0, 1, 0.05 * np.eye(3)), (1, 2, 0.1 * np.diag([1, 1, -2]))],
)
CURVE = sq.Model(0.5 * Z, [Z], COUPLED, sequence=[(0.5, X)])
FUNCTIONS = {"purity": lambda t, rho: np.trace(rho @ rho), "ρ01": lambda t, rho: rho[0, 1], "z": Z}
LEVELS = sq.Multilevel([sq.HierarchyMPS(2), sq.HierarchyMPS(4)], shares=[1, 0.5], dt=0.1)
SINGLE = {"ntraj": None, "keep_runs": False}
RESULTS = {
    "hierarchy_mps": calls.call(sq.HierarchyMPS(4, dt=0.1), LOSSY, YIELD, bath_spins=True),
    "direct_mps": calls.call(sq.DirectMPS(4, dt=0.1), WARM, None, dtype="complex64"),
    "c_ops": calls.call(sq.Hierarchy(2, dt=0.1), OPEN),
    "functions": calls.call(sq.MemoryKernel(dt=0.1), WARM, FUNCTIONS, ntraj=4),
    "dephasing": calls.call(sq.Dephasing(dt=0.1), ECHO, [X], **SINGLE),
    "clusters": calls.call(sq.Clusters(2), CURVE, **SINGLE),
    "exact": calls.call(sq.Exact(), OPEN, **SINGLE),
    "spin_groups": calls.call(sq.SpinGroups(1), EQUAL, keep_runs=False),
    "multilevel": calls.call(LEVELS, WARM, ntraj=8, keep_runs=False),
    "tol": calls.call(sq.DirectMPS(), COLD, tol=1e-4, **SINGLE),
    "tol_sampled": calls.call(sq.Hierarchy(2), WARM, None, tol=0.1, **SINGLE),
}
METHODS = [sq.Hierarchy(1, dt=0.1), sq.HierarchyMPS(4, dt=0.1), sq.Exact(dt=0.1)]
COMPARISON = partial(sq.compare, WARM, [1, 0], TIMES, PAULI, methods=METHODS, ntraj=3)


def report(loaded):
    """`calls.report` of a result, or of a comparison and all its results."""
    if isinstance(loaded, sq.Result):
        return calls.report(loaded) | {"method": repr(loaded.method)}
    values = {"method": [repr(result.method) for result in loaded.results]}
    values |= {"seconds": list(loaded.seconds), "one": list(loaded.trajectory_error)}
    for k, result in enumerate(loaded.results):
        values |= {f"{k}.{name}": x for name, x in report(result).items() if name != "method"}
        for name in "difference", "difference_stderr":
            values[f"{k}.{name}"] = np.array([*getattr(loaded, name)[k].values()]).tolist()
    return values


def write():
    warnings.simplefilter("ignore", sq.AccuracyWarning)
    ledger.WORTH_SAVING = 0  # or these short points would not be saved
    for name, solve in RESULTS.items():
        solve(seed=SEED).save(FOLDER / f"{name}.nc")
    COMPARISON(seed=SEED).save(FOLDER / "comparison.nc")
    calls.SWEEP(seed=SEED, checkpoint=FOLDER / "sweep")
    with calls.stopping_after(calls.STOP + 20):
        calls.BATCHES(seed=SEED, checkpoint=FOLDER / "batches.nc")
    for name in STUDIES:
        main(["run", str(FOLDER / f"{name}.toml"), "-o", str(FOLDER / f"{name}.nc")])
        main(["export", str(FOLDER / f"{name}.nc"), "-o", str(FOLDER / f"{name}.csv")])

    paths = sorted({*FOLDER.rglob("*.nc"), *FOLDER.glob("../data/kink*")} - {FOLDER / "powder.nc"})
    reported = {path.relative_to(FOLDER).as_posix(): report(sq.load(path)) for path in paths}
    lines = (f'"{k}":{json.dumps(x, separators=(",", ":"))}' for k, x in reported.items())
    (FOLDER / "reported.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write()
