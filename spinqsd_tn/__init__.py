"""Spin non-Markovian quantum state diffusion with tensor networks, on PyTorch."""

from spinqsd_tn import systems
from spinqsd_tn._version import __version__
from spinqsd_tn.methods.dephasing.clusters import Clusters
from spinqsd_tn.methods.dephasing.method import Dephasing
from spinqsd_tn.methods.direct_mps import DirectMPS
from spinqsd_tn.methods.exact.method import Exact
from spinqsd_tn.methods.finite_order.memory_kernel import MemoryKernel
from spinqsd_tn.methods.finite_order.method import Hierarchy
from spinqsd_tn.methods.groups.method import SpinGroups
from spinqsd_tn.methods.hierarchy.method import HierarchyMPS
from spinqsd_tn.methods.multilevel.method import Multilevel
from spinqsd_tn.methods.semiclassical.method import Semiclassical
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bath_observables import BathOperator
from spinqsd_tn.model.bosons import BosonBath
from spinqsd_tn.model.checks import AccuracyWarning
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.observables import Integral
from spinqsd_tn.model.spectral import ohmic
from spinqsd_tn.model.thermal_state import ThermalState
from spinqsd_tn.results.comparison.comparison import Comparison
from spinqsd_tn.results.loading import load
from spinqsd_tn.results.result import Result
from spinqsd_tn.spin.operators import jmat, sigmax, sigmay, sigmaz
from spinqsd_tn.studies.baths import bath_average
from spinqsd_tn.studies.compare import compare
from spinqsd_tn.studies.correlation import correlation
from spinqsd_tn.studies.dynamical_map import dynamical_map
from spinqsd_tn.studies.gaussianity import Gaussianity, gaussianity
from spinqsd_tn.studies.powder import powder_average, powder_grid
from spinqsd_tn.studies.selftest import selftest
from spinqsd_tn.studies.solve import solve
from spinqsd_tn.studies.sweep import sweep

__all__ = [
    "AccuracyWarning",
    "BathOperator",
    "BosonBath",
    "Clusters",
    "Comparison",
    "Dephasing",
    "DirectMPS",
    "Exact",
    "Gaussianity",
    "Hierarchy",
    "HierarchyMPS",
    "Integral",
    "MemoryKernel",
    "Model",
    "Multilevel",
    "Result",
    "Semiclassical",
    "SpinBath",
    "SpinGroups",
    "ThermalState",
    "__version__",
    "bath_average",
    "compare",
    "correlation",
    "dynamical_map",
    "gaussianity",
    "jmat",
    "load",
    "ohmic",
    "powder_average",
    "powder_grid",
    "selftest",
    "sigmax",
    "sigmay",
    "sigmaz",
    "solve",
    "sweep",
    "systems",
]
