"""The reference cases, which the experiments share."""

import numpy as np

import spinqsd_tn as sq
from experiments.common import (
    PAULI,
    case,
    error,
    flavin_tryptophan,
    golden,
    nv_echo,
    ohmic,
    revival,
)
from spinqsd_tn.methods.base import listed

__all__ = [
    "PAULI",
    "case",
    "error",
    "flavin_tryptophan",
    "golden",
    "nv_echo",
    "ohmic",
    "revival",
    "small",
]

# Without those that tests define, which may or may not have been imported by now.
KINDS = [kind for kind in listed().values() if kind.__module__.startswith("spinqsd_tn.")]
METHODS = [method for kind in KINDS for method in kind.examples()]


def small(beta=1.0, n=3, **keywords):
    """The arguments of a problem that any method solves in a moment."""
    bath = sq.SpinBath(np.linspace(0.3, 0.5, n), np.linspace(0.5, 1.5, n), beta=beta)
    model = sq.Model(keywords.pop("H", 0.5 * sq.sigmax()), [sq.sigmaz(), 0, 0], bath, **keywords)
    return model, [1, 0], np.linspace(0, 1, 5), PAULI
