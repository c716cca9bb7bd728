"""The state in which a bath's spins start, from `beta`, `polarization` or `states`."""

from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.given_states import GivenStates
from spinqsd_tn.model.tilt import tilt_by_field, tilt_by_polarization
from spinqsd_tn.model.tracking import detached, is_tracked, tracked
from spinqsd_tn.spin import thermal
from spinqsd_tn.spin.operators import lengths_of


def starting_state(
    field: np.ndarray, two_j: np.ndarray, beta: Any, polarization: Any, states: Any
) -> dict[str, Any]:
    """The attributes of a `SpinBath` that describe it."""
    if beta is not None and polarization is not None:
        raise ValueError("Give beta or polarization, not both: each fixes the bath's state.")
    if states is not None:
        if beta is not None or polarization is not None:
            raise ValueError("Give states without beta and polarization: each fixes the state.")
        polarization, states = GivenStates.parse(states, two_j)
    if beta is None:
        return _by_polarization(polarization, two_j, states)
    return _by_temperature(beta, field)


def _by_temperature(beta: Any, field: np.ndarray) -> dict[str, Any]:
    beta = tracked(checks.per_spin, beta, "beta", len(field), allow_inf=True)
    if (beta < 0).any():
        raise ValueError(
            f"beta must not be negative, but holds {beta.min()}. "
            "For an inverted bath, pass polarization."
        )
    size = lengths_of(detached(field))
    exponent = detached(beta) * np.where(np.isinf(beta), 1.0, size)
    axis = _axes(-detached(field), size, exponent)
    follows = is_tracked(beta) or (is_tracked(field) and beta.any())
    tilt = tilt_by_field(field, beta, exponent, axis) if follows else None
    return {"exponent": exponent, "axis": axis, "_tilt": tilt}


def _by_polarization(
    polarization: Any, two_j: np.ndarray, states: GivenStates | None
) -> dict[str, Any]:
    given = tracked(checks.per_spin, polarization, "polarization", len(two_j), (3,))
    size, round_off = lengths_of(detached(given)), checks.forgiven(polarization)
    if (size > 1 + round_off).any():
        raise ValueError(f"polarization is ⟨J⟩/j, of length at most 1, not {size.max()}.")
    single = round_off > checks.ROUND_OFF  # in which a unit vector falls short by 1e-7
    exponent = thermal.exponent_for(np.where(single & (size > 1 - 3e-7), 1, size), two_j)
    for spins, root in states.by_kind() if states else ():
        size[spins], exponent[spins] = 0, 0 if root[:, 1:].any() else np.inf
    axis = _axes(detached(given), size, exponent)
    tilt = tilt_by_polarization(given, two_j, exponent, axis) if is_tracked(given) else None
    return {"exponent": exponent, "axis": axis, "_tilt": tilt, "states": states}


def _axes(vectors: np.ndarray, size: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """Unpolarised spins all take the z axis, so that a turning field leaves their labels alone."""
    directed, axis = (size > 0) & (exponent > 0), np.zeros(vectors.shape, order="F")
    axis[:, 2] = 1
    np.divide(vectors, size[:, None], out=axis, where=directed[:, None])
    axis += 0.0  # which turns −0.0 into 0.0
    return axis
