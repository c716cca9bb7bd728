"""Spin non-Markovian quantum state diffusion with tensor networks, on PyTorch."""

from spinqsd_tn._version import __version__
from spinqsd_tn.methods.exact import Exact
from spinqsd_tn.methods.direct_mps import DirectMPS
from spinqsd_tn.methods.hierarchy_mps import HierarchyMPS
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.checks import AccuracyWarning
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.observables import Integral
from spinqsd_tn.model.spectral import ohmic
from spinqsd_tn.spin.operators import jmat, sigmax, sigmay, sigmaz

__all__ = [
    "AccuracyWarning",
    "DirectMPS",
    "Exact",
    "HierarchyMPS",
    "Integral",
    "Model",
    "SpinBath",
    "__version__",
    "jmat",
    "ohmic",
    "sigmax",
    "sigmay",
    "sigmaz",
]
