"""The calls behind the files in `data`, which version 0.2.0 (commit 8c31406) wrote.

Never regenerate those files. They came from `python calls.py data` with that version on the path,
but for the study files, which are its input, and the four checkpoints of `resumable`, which it
stopped after four steps. `reported.json` holds what that version read from them, and its own
unbroken runs.
"""

import json
import sys
import tempfile
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import spinqsd_tn as sq
from spinqsd_tn.cli import main
from spinqsd_tn.run import ledger

X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
PAULI, TIMES, SEED = {"x": X, "y": Y, "z": Z}, [0, 0.2, 1], 7
FIELDS = (
    *("times", "states", "expect", "stderr", "ntraj", "seed", "diagnostics"),
    *("bath_spins", "bath_spins_stderr", "error", "error_budget", "trusted_until"),
    *("runs_expect", "runs_states", "runs_labels", "runs_initial_spins"),
)

RESUMED = {
    "tebd": sq.HierarchyMPS(3, dt=0.1),
    "tdvp": sq.HierarchyMPS(3, dt=0.1, integrator="tdvp"),
    "trace": sq.DirectMPS(4, dt=0.1, thermal="purify"),
    "order2": sq.Hierarchy(2, dt=0.1),
}


def resumable(name, path=None):
    bath = sq.SpinBath(np.linspace(0.1, 0.3, 7), np.linspace(0, 2, 7), [1] + 6 * [0.5], beta=1)
    model, times = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], bath), [0, 0.3, 1]
    call = {"method": RESUMED[name], "ntraj": 5, "seed": 1, "keep_runs": True}
    return sq.solve(model, [1, 0], times, PAULI, checkpoint=path, **call)


def bath(beta=1):
    return sq.SpinBath([0.3, 0.2, 0.4, 0.25], [0.5, 1, 1.5, 2], [0.5, 1, 0.5, 0.5], beta=beta)


def call(method, model, e_ops=PAULI, state=(0.8, 0.6j), **keywords):
    keywords = {"method": method, "ntraj": 2, "keep_runs": True} | keywords
    return partial(sq.solve, model, state, TIMES, e_ops, **keywords)


WARM, COLD = (sq.Model(0.5 * X, [Z, 0.5 * Y, 0], bath(beta)) for beta in (1, np.inf))
EQUAL = sq.Model(0.5 * X, sq.jmat(0.5), sq.SpinBath([0.3, 0.3, 0.3, 0.5, 0.5], 1, beta=1))
PULSES = [(0.1, X), (0.7, Y)]  # one before the stop, and one after it
ECHO = sq.Model([0.5 * Z, [Z, np.cos]], [Z, 0, 0], bath(), pulses=PULSES)
LOSSY = sq.Model(
    [0.5 * X, [Y, lambda t: np.cos(t) * (t > 0.6)]],
    [Z, 0.5 * Y, 0],
    bath(),
    pulses=PULSES,
    breakpoints=[0.6],
    loss=np.diag([0.3, 0]),
)
YIELD = {"yield": sq.Integral(np.diag([0.3, 0])), "σ+": np.eye(2, k=1)}
MIXED = np.array([[0.7, 0.2j], [-0.2j, 0.3]])
STOP = 5  # steps: an odd number, so that a TEBD sweep has left the chain's centre at its far end
UNFINISHED = {
    "exact_sectors": call(sq.Exact(dt=0.1), EQUAL, bath_spins=True),
    "exact_typical": call(sq.Exact(dt=0.1, typical=True), EQUAL),
    "exact_nonlinear": call(sq.Exact(dt=0.1, readout="nonlinear"), WARM),
    "dephasing_trace": call(sq.Dephasing(dt=0.1), ECHO),
    "dephasing_nonlinear": call(sq.Dephasing(dt=0.1, readout="nonlinear"), ECHO),
    "memory_kernel": call(sq.MemoryKernel(dt=0.1), WARM),
    "order3": call(sq.Hierarchy(3, dt=0.1), WARM, state=MIXED),
    "direct_sampled": call(sq.DirectMPS(4, dt=0.1, thermal="sample", integrator="tdvp"), WARM),
    "direct_tebd": call(sq.DirectMPS(4, dt=0.1, thermal="sample", integrator="tebd"), WARM),
    "direct_shared": call(sq.DirectMPS(4, dt=0.1, readout="nonlinear"), COLD),
    "direct_spline": call(sq.DirectMPS(4, dt=0.1, interpolate=True), COLD, dtype="complex64"),
    "integral": call(sq.HierarchyMPS(4, dt=0.1), LOSSY, YIELD, bath_spins=True),
}
# Runs 0 to 3 are finished, 4 and 5 are in flight, and 6 is not begun.
BATCHES = call(sq.HierarchyMPS(4, dt=0.1), WARM, YIELD, ntraj=7, batch_size=2, bath_spins=True)
KINK = call(sq.DirectMPS(4, dt=0.1), sq.Model([X, [Y, lambda t: abs(t - 0.63)]], [Z, 0, 0], bath()))
SEARCH = call(sq.DirectMPS(), COLD, ntraj=None, keep_runs=False, tol=1e-4)
SWEEP = partial(
    sq.sweep,
    lambda gap: sq.Model(gap * X, [Z, 0, 0], bath()),
    {"gap": [0.5, 1]},
    [1, 0],
    TIMES,
    PAULI,
    method=sq.Hierarchy(2, dt=0.1),
    ntraj=2,
)


@contextmanager
def stopping_after(steps=np.inf):
    """As a timeout does. Yields the batch's first run and its steps done, before each step."""
    should_stop, seen = ledger.Ledger.should_stop, []

    def counting(self, batch):
        seen.append((int(batch.numbers[0]), batch.done))
        self.stopped |= len(seen) > steps
        return should_stop(self, batch)

    with mock.patch.object(ledger.Ledger, "should_stop", counting):
        yield seen


def report(result, fields=FIELDS):
    """The method's settings, and each array of a result, flat and real, by its name."""

    def leaves(name, value):
        if isinstance(value, dict):
            for key, part in value.items():
                yield from leaves(f"{name}.{key}", part)
        elif value is not None:
            parts = (value.real, value.imag) if np.iscomplexobj(value) else value
            yield name, np.round(parts, 12).ravel().tolist()

    settings = (
        "dt readout max_bond integrator cutoff thermal interpolate level_weight order typical"
    )
    method = {key: getattr(result.method, key, None) for key in settings.split()}
    found = {"method": method | {"name": type(result.method).__name__}}
    return found | dict(leaf for name in fields for leaf in leaves(name, getattr(result, name)))


def variants(study):
    """The text of a study, and the same with each of its [[compare]] methods as that of [solve]."""
    head, *methods = study.read_text().split("\n[[compare]]")
    bare = head.replace("\nmethod =", "\n# method =").replace("\ntol =", "\n# tol =")
    return [study.read_text(), *(f"{bare}\n[solve.method]{method}" for method in methods)]


def run_study(text, folder):
    """With the files that it names in `folder`."""
    (folder / "variant.toml").write_text(text)
    main(["run", str(folder / "variant.toml"), "-o", str(folder / "variant.nc"), "--force"])
    return sq.load(folder / "variant.nc")


def write(folder, scratch):
    assert sq.__version__ == "0.2.0"
    warnings.simplefilter("ignore", sq.AccuracyWarning)
    ledger.WORTH_SAVING = 0  # or these short trial runs and points would not be saved
    reported = {}
    for name, solve in (UNFINISHED | {"batches": BATCHES}).items():
        with stopping_after(STOP + 20 * (solve is BATCHES)):
            solve(seed=SEED, checkpoint=folder / f"{name}.nc")
        reported[f"{name}, unbroken"] = report(solve(seed=SEED), ["expect"])
    with stopping_after(STOP):
        KINK(seed=SEED, checkpoint=folder / "kink.nc")
    KINK(seed=SEED, checkpoint=folder / "kink_finished.nc")
    with stopping_after() as seen:
        SEARCH(seed=SEED, checkpoint=folder / "search_finished.nc")
    with stopping_after(len(seen) - 2):
        SEARCH(seed=SEED, checkpoint=folder / "search.nc", timeout=1e6)
    with stopping_after(10 + STOP):
        SWEEP(seed=SEED, checkpoint=folder / "sweep")

    (scratch / "nuclei.csv").write_text((folder / "nuclei.csv").read_text())
    study = scratch / "command.toml"
    study.write_text((folder / study.name).read_text() + "timeout_seconds = 1e6\n")
    with stopping_after(10 + STOP):
        main(["run", str(study), "-o", str(folder / "command.nc")])
    main(["export", str(folder / "command.nc"), "-o", str(folder / "command.csv")])
    for name in ("pair.toml", "centre.toml"):
        results = (run_study(text, scratch) for text in variants(folder / name))
        reported[name] = [report(result, ["times", "expect", "ntraj"]) for result in results]

    for path in sorted(set(folder.rglob("*.nc")) - {folder / "command.nc", *folder.glob("kink*")}):
        reported[path.relative_to(folder).as_posix()] = report(sq.load(path))
    lines = (f'"{k}":{json.dumps(x, separators=(",", ":"))}' for k, x in reported.items())
    (folder / "reported.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write(Path(sys.argv[1]), Path(temporary))
