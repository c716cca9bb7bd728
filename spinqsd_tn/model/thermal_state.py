"""The thermal state of the system and the bath together, as a start."""

import math

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.spin.operators import MAX_J

THERMAL = "a ThermalState"  # its name among the terms of a problem


class ThermalState(checks.Frozen):
    """A `state` that stands for exp(−βH)/Z of the system, the bath and their coupling.

    H is taken at `tlist[0]`, without `loss` and `c_ops`. The state that the bath was built with is
    not used. `Exact` takes up to 4096 states in a sector, and `DirectMPS` any number of spins.

    Args:
        beta: The inverse temperature. For `Exact`, `inf` gives the even mixture of ground states.

    >>> import spinqsd_tn as sq
    >>> model = sq.Model(sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([1, 1], [1, 2]))
    >>> sq.solve(model, ThermalState(2), [0, 5], [sq.sigmax()]).expect[0].round(3)
    array([-0.854, -0.854])
    """

    beta: float
    # The ρ, with the system's part unpolarised, on which exp(−βH/2) acts where it has an ancilla.
    _before: np.ndarray | None = None

    def __init__(self, beta: float) -> None:
        value = checks.reals(beta, "beta", allow_inf=True)
        if value.ndim or value < 0:
            raise ValueError(f"beta must be one number of 0 or more, not {beta!r:.80}.")
        self._freeze(beta=float(value))

    def __repr__(self) -> str:
        return f"ThermalState({self.beta:g})"

    def before_cooling(self, d: int) -> np.ndarray:
        return np.eye(d) if self._before is None else self._before


def in_its_fields(bath: SpinBath, beta: float) -> SpinBath:
    """With each spin at this temperature in its own field. Steps are sized by that state."""
    if (bath.j > MAX_J).any():
        raise ValueError(f"ThermalState takes no bosonic modes, and no spins longer than {MAX_J}.")
    field = np.asarray(bath.field)
    size, axis = np.linalg.norm(field, axis=1), np.tile([0.0, 0.0, 1.0], (len(bath), 1))
    exponent = size * (beta if beta < math.inf else 1e3 / size.clip(1e-300))
    np.divide(-field, size[:, None], out=axis, where=exponent[:, None] > 0)
    return bath.changed(
        exponent=exponent, axis=axis + 0.0, gibbs_state=None, states=None, _tilt=None
    )
