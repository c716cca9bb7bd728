"""A quick check of a device against the CPU."""

import textwrap
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.methods import catalogue
from spinqsd_tn.methods.base import Method, listed
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.checks import AccuracyWarning
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.cautions import round_off
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.options import Options
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.studies.solve import solve

_CLOSENESS = 2e-2  # to `Exact`, for the small bonds and orders of the examples
_ROUNDINGS = 1e3  # about the operations behind a value, as if all their errors added up
_MARGIN = 10  # on a method's sensitivity to round-off, whose effect cannot exceed the truncation's
_STATE, _TIMES = [1, 1j], [0, 0.5, 1]  # a complex state, and a short run with an inner output
_COMPARED = 16  # trajectories, which fill the widest vector of a CPU in either precision
_ON_A_GPU, _ON_THE_CPU = 1024, 256  # trajectories to time a GPU and the CPU beside it: full batches


class Check(NamedTuple):
    from_the_cpu: float
    allowed: float
    from_exact: float
    cpu_speed: float  # trajectories a second
    speed: float

    @property
    def passed(self) -> bool:
        return bool(self.from_the_cpu < self.allowed and self.from_exact < _CLOSENESS)


def selftest(device: Any = "auto") -> bool:
    """Run every method on a small problem, on a device and on the CPU, and print both speeds.

    Returns whether the device's trajectories agree with the CPU's, and with `Exact`'s. A GPU is
    checked in both precisions.
    """
    (name,), passed = Options.parse(device=str(device)).devices, True
    columns = f"{'from the CPU':>13}{'allowed':>9}{'from Exact':>12}{'traj/s: cpu':>13}{name:>9}"
    print(f"{'method':50}{'dtype':11}{columns}")
    for method, dtype in cases(name):
        gap, allowed, error, cpu_speed, speed = check = checked(method, dtype, name)
        label = textwrap.shorten(repr(method), 49, placeholder=" ...")
        row = f"{gap:13.1e}{allowed:9.0e}{error:12.1e}{cpu_speed:13.0f}{speed:9.0f}"
        print(f"{label:50}{dtype:11}{row}{'' if check.passed else '  FAILED'}")
        passed &= check.passed
    print(f"{name} {'passed' if passed else 'FAILED'}.")
    return passed


def cases(device: str) -> list[tuple[Method, str]]:
    dtypes = ("complex128", "complex64")[: 1 if device == "cpu" else 2]
    return [(x, dtype) for kind in listed().values() for x in kind.examples() for dtype in dtypes]


def checked(method: Method, dtype: str, device: str) -> Check:
    model, many = _model_for(method), _COMPARED if device == "cpu" else _ON_A_GPU
    method = method.resolve(Problem.parse(model, _STATE, _TIMES)).method  # so that it is one run
    _timed(model, method, device, 2, dtype)  # a GPU loads its kernels on first use
    result, speed = _timed(model, method, device, many, dtype)
    cpu, cpu_speed = _timed(model, method, "cpu", min(many, _ON_THE_CPU), dtype)
    job = Job(method.resolve(Problem.parse(model, _STATE, _TIMES)), 1, dtype)
    eps = float(np.finfo(job.precision).eps)
    allowed = max(_ROUNDINGS * eps, round_off(job))
    allowed += min(_MARGIN * job.plan.execution.sensitivity(eps), _CLOSENESS / 10)
    gap = float(abs(_trajectories(result) - _trajectories(cpu)).max())
    return Check(gap, allowed, _error(model, result), cpu_speed, speed)


def _model_for(method: Method) -> Model:
    """A model in which nothing commutes, or if the method refuses that, one that only dephases."""
    spin = jmat(0.5)
    bath = SpinBath(np.linspace(0.05, 0.1, 7), np.linspace(0, 2, 7), [1] + 6 * [0.5], beta=1)
    general = Model(spin[0], spin, bath)
    try:
        method.resolve(Problem.parse(general, _STATE, _TIMES))
    except ValueError:
        return Model(spin[2], [spin[2], 0, 0], bath)
    return general


def _timed(
    model: Model, method: Method, device: str, ntraj: int, dtype: str
) -> tuple[Result, float]:
    began = time.perf_counter()
    call: dict[str, Any] = {"ntraj": ntraj, "seed": 1, "keep_runs": True, "device": device}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # it is measured here
        result = solve(model, _STATE, _TIMES, method=method, dtype=dtype, **call)
    return result, result.ntraj / (time.perf_counter() - began)


def _trajectories(result: Result) -> np.ndarray:
    return np.asarray(result.runs_states)[:_COMPARED]


def _error(model: Model, result: Result) -> float:
    """The distance from `Exact`: the median over trajectories, or the mean's beyond its noise."""
    reference = catalogue.reference_method(result.method.readout)
    exact = _timed(model, reference, "cpu", _COMPARED, "complex128")[0]
    if reference.readout != "trace":
        return float(np.median(abs(_trajectories(result) - _trajectories(exact)).max((1, 2, 3))))
    return float((abs(result.states - exact.states) - 4 * result._stderr("states")).max().clip(0))
