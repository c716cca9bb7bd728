"""All that can be shown of the fused kernels with no GPU. It needs pytest, g++ and NVRTC."""

import itertools
import json
import os
import runpy
import subprocess
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

ROOT = Path(__file__).parents[2]
sys.path[:0] = [str(ROOT / "experiments"), str(ROOT)]
from common import golden, parser, save, table  # noqa: E402

import spinqsd_tn as sq  # noqa: E402
from tests.blocks import SHARED_BYTES  # noqa: E402
from tests.counting import counted, resources  # noqa: E402
from tests.emulator import emulated  # noqa: E402

Rows = Iterator[dict[str, Any]]
PARTS = "kernels", "traffic", "tests", "figure", "assembly"
flags = parser(__doc__)
flags.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
args = flags.parse_args()
SPINS, MOST_KERNELS, DTYPES = 3 if args.small else 60, 20, ("complex64", "complex128")
INTEGRATORS = "tebd", "tdvp"


def hierarchy(bond: int, integrator: str, **settings: Any) -> sq.HierarchyMPS:
    return sq.HierarchyMPS(bond, integrator=integrator, dt=0.1, **settings)


def kernels() -> Rows:
    """Kernels in a step"""
    cases = {
        "Hierarchy(1)": (sq.Hierarchy(1, dt=0.1), {}),
        "TEBD": (hierarchy(8, "tebd"), {}),
        "TDVP": (hierarchy(8, "tdvp"), {}),
        "conditional": (hierarchy(8, "tebd", readout="conditional"), {}),
        "controlled": (hierarchy(8, "tebd", readout="controlled"), {}),
        "controlled, with jumps": (
            hierarchy(8, "tebd", readout="controlled"),
            {"c_ops": [sq.sigmaz()]},
        ),
        "DirectMPS, sampled": (sq.DirectMPS(8, thermal="sample", dt=0.1), {}),
    }
    for name, (method, terms) in itertools.islice(cases.items(), 1 if args.small else None):
        beta = 1 if isinstance(method, sq.DirectMPS) else np.inf
        closed = (golden(n, beta=beta) for n in (SPINS, 10 * SPINS))
        short, long = (sq.Model(x.H, x.L, x.bath, **terms) for x in closed)
        counts = counted(short, method).counts
        few, many = counts["kernels"], counted(long, method).counts["kernels"]
        graphs = counted(short, method, fusing=False).counts["kernels"]
        row = {"method": name, "in PyTorch": graphs, "fused": few, "ten times the spins": many}
        yield (
            row | {x: counts[x] for x in ("uploads", "waits")} | {"ok": many <= few <= MOST_KERNELS}
        )


def traffic() -> Rows:
    """Device memory that a sweep reads and writes, in units of a trajectory's state"""
    for integrator, bond, dtype in itertools.product(INTEGRATORS, (4, 8, 16, 32), DTYPES):
        step = counted(golden(SPINS), hierarchy(bond, integrator), dtype)
        shares = step.main.traffic / step.state_bytes / (1 + (integrator == "tdvp"))
        names = "sites read", "sites written", "all read", "all written"
        columns = dict(zip(names, shares.cumsum(0).ravel().tolist(), strict=True))
        fits = (bond, dtype) != (32, "complex128")  # where one intermediate takes 128 kB
        passed = bool(shares.cumsum(0)[int(fits)].max() <= 2)
        yield {"integrator": integrator, "bond": bond, "dtype": dtype, **columns, "ok": passed}


def tests() -> Rows:
    """On the host: against PyTorch, under the sanitizers, and on random programs"""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-rs"]
    command += ["tests/gpu/test_fused.py", "tests/kernels/test_recorder.py"]
    variables = os.environ | {
        "TEST_THOROUGH": "1",
        "CUDA_VISIBLE_DEVICES": "",
        "OMP_NUM_THREADS": "1",
    }
    done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    ran = not done.returncode and "SKIPPED" not in done.stdout
    yield {"ok": ran, "output": done.stdout[-8000:] + done.stderr[-2000:]}


def figure() -> Rows:
    """Fig. 2 from four trajectories on the host, against the same ones from the CPU's kernels"""

    def curves(device: str) -> dict[str, Any]:
        out = args.out / f"dry_run_{device}"
        argv = ["fig2.py", "--ntraj=4", f"--device={device}", f"--out={out}"]
        with patch.object(sys, "argv", argv), patch.dict(os.environ, SPINQSD_KERNELS="compiled"):
            runpy.run_path(str(ROOT / "experiments/fig2.py"))
        numbers = json.loads((out / "fig2.json").read_text())
        return {
            k: np.array([*x["expect"].values()]) for k, x in numbers.items() if isinstance(x, dict)
        }

    with emulated(fusing=True, optimisation="-O2") as gpu:
        fused = curves("cuda")
    for name, expected in curves("cpu").items():
        gap, launched = float(abs(fused[name] - expected).max()), gpu.counts["fused"]
        yield {
            "method": name,
            "difference": gap,
            "fused kernels": launched,
            "ok": gap < 1e-9 < launched,
        }


def assembly() -> Rows:
    """The kernels of a step by NVRTC: the largest one's needs, and the bytes that any spills"""
    methods = {f"{x} {bond}": hierarchy(bond, x) for x in INTEGRATORS for bond in (4, 8, 16, 32)}
    methods["order 2"], pending = sq.Hierarchy(2, dt=0.1), []
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        for architecture, name, dtype in itertools.product(SHARED_BYTES, methods, DTYPES):
            step = counted(golden(SPINS), methods[name], dtype, architecture)
            others = [kernel for kernel in step.kernels if kernel is not step.main]
            jobs = [pool.submit(resources, x, architecture) for x in (step.main, *others)]
            pending.append(({"architecture": architecture, "method": name, "dtype": dtype}, jobs))
    for row, jobs in pending:
        spilled = max(job.result()["spilled"] for job in jobs)
        yield row | jobs[0].result() | {"spilled": spilled, "ok": not spilled}


report = {}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", sq.AccuracyWarning)
    warnings.filterwarnings("error", "A step could not be")
    for part in (kernels, traffic, tests, figure, assembly)[: 1 if args.small else None]:
        if part.__name__ in args.parts:
            rows = report[part.__doc__] = list(part())
            print(f"{part.__doc__}\n{table(rows)}\n", flush=True)
save(args.out, report)
if not all(row.get("ok", True) for rows in report.values() for row in rows):
    sys.exit("Some checks FAILED.")
if assembly.__doc__ in report:
    print(f"Compiled for {' and '.join(SHARED_BYTES)}. Nothing was run on a GPU.")
