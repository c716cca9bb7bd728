"""Outputs at times that the steps pass over, from a spline through the ends of the steps."""

import math

import numpy as np

from spinqsd_tn.model.bath_readings import BATH_TERMS

_DEGREE = 7  # its error falls as dt⁸, faster than that of the steps. Odd, for knots at the nodes


def count_steps(duration: float, dt: float) -> int:
    return max(math.ceil(duration / dt - 1e-6), _DEGREE) + 2


def nodes(start: float, end: float, steps: int) -> np.ndarray:
    """Even steps, but the first and the last in two halves: a spline is worst at its ends."""
    even = np.linspace(start, end, steps - 1)
    return np.insert(even, [1, -1], [even[:2].mean(), even[-2:].mean()])


def interpolated(
    outputs: dict[str, np.ndarray], known: np.ndarray, times: np.ndarray
) -> dict[str, np.ndarray]:
    """Outputs (B, len(known), ...) at other times. What was not reached stays NaN."""
    from scipy.interpolate import make_interp_spline

    reached = int(np.isfinite(outputs["states"][0, :, 0, 0]).sum())
    after = np.searchsorted(known, times)
    at_times = {name: values[:, after] for name, values in outputs.items()}  # diagnostics stay so
    inside = (after < reached) & (after > 0)
    for name in {"states", "integrals", "bath_spins", BATH_TERMS} & set(outputs):
        if reached <= _DEGREE:  # a run that was cut short
            at_times[name][:, 1:] = np.nan
        elif outputs[name].size:
            points = known[:reached], outputs[name][:, :reached]
            at_times[name][:, inside] = make_interp_spline(*points, _DEGREE, axis=1)(times[inside])
    if reached > _DEGREE:
        at_times["states"][:, inside] = _positive(at_times["states"][:, inside])
    return at_times


def _positive(states: np.ndarray) -> np.ndarray:
    """Without the negative eigenvalues that a spline gives a nearly pure state. Keeps the trace."""
    values, vectors = np.linalg.eigh(states)
    kept = values.clip(0)
    kept *= values.sum(-1, keepdims=True).clip(0) / kept.sum(-1, keepdims=True).clip(1e-300)
    return (vectors * kept[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
