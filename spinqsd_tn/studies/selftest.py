"""A quick check of a device against the CPU."""

import textwrap
import time
import warnings
from typing import Any

import numpy as np

from spinqsd_tn.methods.base import Method, listed
from spinqsd_tn.methods.exact.method import Exact
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.checks import AccuracyWarning
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.options import Options
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.studies.solve import solve

_AGREEMENT, _CLOSENESS = 1e-7, 2e-2
_STATE, _TIMES, _COMPARED = [1, 1j], [0, 0.5, 1], 16


def selftest(device: Any = "auto") -> bool:
    """Run every method on a small problem, on a device and on the CPU, and print both speeds.

    Returns whether the device's trajectories agree with the CPU's, and with `Exact`'s.
    """
    (name,) = Options.parse(device=str(device)).devices
    passed, many = True, _COMPARED if name == "cpu" else 4096
    print(f"{'method':50}{'from the CPU':>13}{'from Exact':>12}{'runs/s: cpu':>13}{name:>9}")
    for method in (method for kind in listed().values() for method in kind.examples()):
        model = _model_for(method)
        _timed(model, method, name, 2)  # a GPU loads its kernels on first use
        own, speed = _timed(model, method, name, many)
        cpu, cpu_speed = _timed(model, method, "cpu", min(many, 256))
        gap, error = abs(_runs(own) - _runs(cpu)).max(), _error(model, own)
        good = gap < _AGREEMENT and error < _CLOSENESS
        passed &= bool(good)
        label = textwrap.shorten(repr(method), 50, placeholder=" ...")
        row = f"{label:50}{gap:13.1e}{error:12.1e}{cpu_speed:13.0f}{speed:9.0f}"
        print(row if good else f"{row}  FAILED")
    print(f"{name} {'passed' if passed else 'FAILED'}.")
    return passed


def _model_for(method: Method) -> Model:
    """One in which nothing commutes, or if the method refuses that, one that only dephases."""
    spin = jmat(0.5)
    bath = SpinBath(np.linspace(0.05, 0.1, 7), np.linspace(0, 2, 7), [1] + 6 * [0.5], beta=1)
    general = Model(spin[0], spin, bath)
    try:
        method.resolve(Problem.parse(general, _STATE, _TIMES))
    except ValueError:
        return Model(spin[2], [spin[2], 0, 0], bath)
    return general


def _timed(model: Model, method: Method, device: str, ntraj: int) -> tuple[Result, float]:
    began = time.perf_counter()
    call: dict[str, Any] = {"ntraj": ntraj, "seed": 1, "keep_runs": True, "device": device}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # it is measured here
        result = solve(model, _STATE, _TIMES, method=method, **call)
    return result, result.ntraj / (time.perf_counter() - began)


def _runs(result: Result) -> np.ndarray:
    return np.asarray(result.runs_states)[:_COMPARED]


def _error(model: Model, result: Result) -> float:
    """The median over trajectories, or if `Exact` has none such, the mean's beyond its noise."""
    readout = result.method.readout if result.method.readout in Exact.READOUTS else "trace"
    exact = _timed(model, Exact(readout=readout), "cpu", _COMPARED)[0]
    if readout != "trace":
        return float(np.median(abs(_runs(result) - _runs(exact)).max((1, 2, 3))))
    return float((abs(result.states - exact.states) - 4 * result._stderr("states")).max().clip(0))
