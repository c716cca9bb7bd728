"""A quick check of a device against the CPU."""

import time
from typing import Any

import numpy as np

from spinqsd_tn.methods.dephasing import Dephasing
from spinqsd_tn.methods.direct_mps import DirectMPS
from spinqsd_tn.methods.exact import Exact
from spinqsd_tn.methods.hierarchy import Hierarchy
from spinqsd_tn.methods.hierarchy_mps import HierarchyMPS
from spinqsd_tn.methods.memory_kernel import MemoryKernel
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.model import Model
from spinqsd_tn.run.options import Options
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.studies.solve import solve

_AGREEMENT, _CLOSENESS = 1e-7, 2e-2


def selftest(device: Any = "auto") -> bool:
    """Run every method on a small problem, on a device and on the CPU, and print both speeds.

    Returns whether the device's trajectories agree with the CPU's, and with `Exact`'s.
    """
    (name,) = Options.parse(device=str(device)).devices
    spin, times = jmat(0.5), np.linspace(0, 1, 3)
    bath = SpinBath(np.linspace(0.05, 0.1, 7), np.linspace(0, 2, 7), [1] + 6 * [0.5], beta=1)
    general, dephasing = Model(spin[0], spin, bath), Model(spin[2], [spin[2], 0, 0], bath)
    cases = [
        *((general, HierarchyMPS(4, integrator=integrator)) for integrator in ("tdvp", "tebd")),
        (general, DirectMPS(4, readout="nonlinear")),
        (general, Hierarchy(2)),
        (general, Hierarchy(3)),
        (general, MemoryKernel()),
        (general, Exact(readout="nonlinear")),
        (dephasing, Dephasing(readout="nonlinear")),
    ]

    def run(model: Model, method: Any, where: str, ntraj: int) -> tuple[Any, float]:
        began = time.perf_counter()
        result = solve(
            model, [1, 1j], times, method=method, ntraj=ntraj, seed=1, keep_runs=True, device=where
        )
        return np.asarray(result.runs_states)[:16], ntraj / (time.perf_counter() - began)

    passed, many = True, 16 if name == "cpu" else 4096
    print(f"{'method':46}{'from the CPU':>13}{'from Exact':>12}{'runs/s: cpu':>13}{name:>9}")
    for model, method in cases:
        run(model, method, name, 2)  # a GPU loads its kernels on first use
        (own, speed), (cpu, cpu_speed) = (
            run(model, method, name, many),
            run(model, method, "cpu", min(many, 256)),
        )
        gap = abs(own - cpu).max()
        error = np.median(
            abs(own - run(model, Exact(readout="nonlinear"), "cpu", 16)[0]).max((1, 2, 3))
        )
        good = gap < _AGREEMENT and error < _CLOSENESS
        passed &= bool(good)
        row = f"{method!r:46}{gap:13.1e}{error:12.1e}{cpu_speed:13.0f}{speed:9.0f}"
        print(row if good else f"{row}  FAILED")
    print(f"{name} {'passed' if passed else 'FAILED'}.")
    return passed
