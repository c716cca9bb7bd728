"""Ready-made models in physical units, and the readers of hyperfine files.

A quantity is written with its unit: `"0.05 mT"`, `"0 0 400 G"`, or `(array, "MHz")`.
"""

from spinqsd_tn.systems.central_spin import CentralSpin
from spinqsd_tn.systems.isotopes import Isotope
from spinqsd_tn.systems.lattice import Lattice
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.radical_pair import RadicalPair
from spinqsd_tn.systems.readers import read_g_tensor, read_nuclei

__all__ = [
    "CentralSpin",
    "Isotope",
    "Lattice",
    "Nucleus",
    "RadicalPair",
    "read_g_tensor",
    "read_nuclei",
]
