"""Two-time correlations, by an ancilla that holds Ψ and BΨ side by side."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model import checks
from spinqsd_tn.model.channels import checked_pulses
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.thermal_state import ThermalState
from spinqsd_tn.run.free_memory import available
from spinqsd_tn.studies.points import PointSolver, PointValues
from spinqsd_tn.studies.solve import warn

if TYPE_CHECKING:
    import xarray

_STAY = np.array([[1, 0], [0, 0]])  # |0⟩⟨0| on the ancilla
_RAISE = np.array([[0, 0], [1, 0]])  # |1⟩⟨0|
_BYTES = 72  # for each time and delay: t + τ, and twice the value with its two errors


def correlation(
    model: Model,
    state: Any,
    tlist: Any,
    taulist: Any,
    A: Any,
    B: Any,
    *,
    method: Method | None = None,
    tol: float | None = None,
    ntraj: int | range | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """The two-time correlation ⟨A(t + τ) B(t)⟩, with the bath's memory kept across t.

    Each t takes one solve, which gives all delays τ. The keywords are those of `sweep`.

    Args:
        state: The system's state at `tlist[0]`, or a `ThermalState`.
        tlist: The times t at which B acts. A pulse at t acts before B.
        taulist: The delays τ, increasing from 0 or later.
        A: An operator on the system.
        B: An operator on the system.
        tol: A bound on the modulus of the error.

    Returns:
        A dataset over `time` and `tau` with the complex `value`, its `stderr`, and its `error`.
        Where `solve` estimates no error, `error` equals `stderr`. Each time has its `ntraj` and
        `method`.

    >>> import spinqsd_tn as sq
    >>> lower, bath = np.eye(2, k=-1), sq.SpinBath([0.0], 1)
    >>> model = sq.Model(0 * lower, [sq.sigmaz(), 0, 0], bath, c_ops=[lower])
    >>> data = correlation(model, [1, 0], [0, 1], [0, 2], lower.T, lower, tol=1e-6)
    >>> np.log(data.value.values.real).round(3) + 0  # −t − τ/2
    array([[ 0., -1.],
           [-1., -2.]])
    """
    import xarray

    solver = PointSolver("correlation", method, tol, ntraj, options)
    if np.isinf(checks.reals(tlist, "tlist", allow_inf=True)).any():
        raise ValueError("tlist must be finite. For a steady state, list a late time.")
    whole = Problem.parse(model, state, tlist)
    if model.sequence:
        raise ValueError("correlation needs a model with no sequence. Give its pulses as pulses=.")
    delays = checks.reals(taulist, "taulist")
    if delays.ndim != 1 or not delays.size or delays[0] < 0 or (np.diff(delays) <= 0).any():
        raise ValueError(
            "taulist must list delays that increase from 0 or later. For a negative one, "
            "⟨A(t − τ) B(t)⟩ is the conjugate of ⟨B†(t) A†(t − τ)⟩."
        )
    needed, free = _BYTES * len(whole.times) * len(delays), available(torch.device("cpu"))
    if needed > free:
        raise MemoryError(
            f"With {len(whole.times):,} times in tlist and {len(delays):,} delays in taulist, the "
            f"result needs {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free. List fewer."
        )
    operators = checks.matrix(A, "A", model.dimension), checks.matrix(B, "B", model.dimension)
    problems = [_with_ancilla(model, whole, t, delays, *operators) for t in whole.times]
    labels, rows = (f"For B at t = {t:g}" for t in whole.times), []
    for t, result in zip(whole.times, solver.solve(problems, labels, paired=False), strict=True):
        value, stderr, error, _ = PointValues.of(result)
        at_delays = 0, np.searchsorted(result.times, t + delays)
        rows.append(
            {
                "value": value[at_delays].astype(complex),
                "stderr": stderr[at_delays],
                "error": (stderr if error is None else error)[at_delays],
                "ntraj": result.ntraj,
                "method": repr(result.method),
            }
        )
    warn(solver.first_warnings())
    arrays = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return xarray.Dataset(
        {name: (("time", "tau")[: x.ndim], x) for name, x in arrays.items()},
        {"time": whole.times, "tau": delays},
        solver.attributes,
    )


def _with_ancilla(
    model: Model, whole: Problem, t: float, delays: np.ndarray, A: np.ndarray, B: np.ndarray
) -> Problem:
    """At t, Ψ|0⟩ becomes (Ψ|0⟩ + BΨ|1⟩/‖B‖)/√2. Then A ⊗ |0⟩⟨1| gives the correlation."""
    size, d = float(np.linalg.norm(B, 2)) or 1.0, model.dimension
    split = (np.kron(np.eye(d), _STAY) + np.kron(B / size, _RAISE)) / np.sqrt(2)
    # Pulses within round-off of t are at t by now, and so act first.
    timed = replace(whole, model=model, times=np.unique([whole.times[0], t, t + delays[-1]])).pulses
    larger = model.changed(pulses=timed).with_ancilla(2)
    pulses = [*larger.pulses, *checked_pulses([(t, [split])], 2 * d)]
    larger = larger.changed(pulses=tuple(sorted(pulses, key=lambda pulse: pulse.time)))
    state: Any = np.kron(whole.state @ whole.state.conj().T, _STAY)
    if whole.beta is not None:
        state = ThermalState(whole.beta).changed(_before=state)
    times = np.unique([whole.times[0], t, *(t + delays)])
    return Problem.parse(larger, state, times, [2 * size * np.kron(A, _RAISE.T)])
