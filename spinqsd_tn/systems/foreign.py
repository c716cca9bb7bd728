"""The objects of RadicalPy and PyCCE, told by their attributes, as arguments of `Nucleus`."""

import warnings
from typing import Any

import numpy as np

from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import ISOTOPES, Isotope

Arguments = dict[str, Any]
_SAME_GAMMA = 0.01  # tables differ by up to 0.5 %, in their corrections for shielding


def _has(value: Any, *names: str) -> bool:
    return all(hasattr(value, name) for name in names)


def isotope(value: Any) -> Any:
    """An `Isotope` for RadicalPy's `Isotope` or PyCCE's `SpinType`, and anything else as it is."""
    if _has(value, "symbol", "multiplicity", "magnetogyric_ratio"):
        return _isotope_of(value.symbol, (value.multiplicity - 1) / 2, value.magnetogyric_ratio)
    if isinstance(value, np.ndarray) or not _has(value, "name", "s", "gyro", "q", "detuning"):
        return value
    if np.ndim(value.gyro) or np.any(value.detuning) or getattr(value, "h", None):
        raise ValueError(
            f"The spin type {value.name!r} has a tensor for gyro, a detuning or terms in h, "
            "which a Nucleus cannot hold."
        )
    gamma = value.gyro * units.GYROMAGNETIC.units["rad/ms/G"]
    return _isotope_of(value.name, value.s, gamma, value.q if value.s > 0.5 else 0)


def hyperfine(value: Any) -> Any:
    """A quantity for RadicalPy's `Hfc`, its tensor if it has one, and anything else as it is."""
    if not hasattr(value, "isotropic"):
        return value
    try:
        return value.anisotropic, "mT"
    except ValueError:
        return value.isotropic, "mT"


def anisotropic(values: list[Any]) -> bool:
    """Whether these hold a `Molecule` or `Nucleus` of RadicalPy with an anisotropic tensor."""
    members = (y for x in values for y in (x.nuclei if _has(x, "nuclei", "radical") else [x]))
    couplings = (hyperfine(x.hfc) for x in members if _has(x, "hfc"))
    return any(units.is_anisotropic(units.tensor(x, "hyperfine")) for x in couplings)


def nuclei(value: Any) -> list[Arguments] | None:
    """The nuclei of RadicalPy's `Molecule` or `Nucleus` or of PyCCE's `BathArray`, or None."""
    if _has(value, "nuclei", "radical"):
        return _molecule(value)
    if _has(value, "hfc", "multiplicity", "magnetogyric_ratio"):
        return [_nucleus(value)]
    if isinstance(value, np.ndarray) and hasattr(value, "types"):
        return _bath_array(value)
    return None


def _isotope_of(name: str, j: float, gamma: float, barn: float = 0) -> Isotope:
    """An isotope with the object's own γ, so that both programs solve the same model."""
    known = ISOTOPES.get(name.lower())
    if known and (known.j != j or abs(gamma / known.gamma - 1) > _SAME_GAMMA):
        warnings.warn(
            f"{name} is taken as given, with j = {j:g} and γ = {gamma:.5g} rad/(s T). "
            f"The table has {known.j:g} and {known.gamma:.5g}.",
            stacklevel=2,
        )
    return Isotope(name, j, (gamma, "rad/s/T"), (barn, "barn"))


def _molecule(molecule: Any) -> list[Arguments]:
    radical = molecule.radical
    free = np.isclose(radical.magnetogyric_ratio, -units.ELECTRON_GAMMA, rtol=1e-7)
    if radical.multiplicity != 2 or not free:
        raise ValueError(
            "The molecule's radical is not a free electron. Pass its .nuclei, whose mT are "
            "converted by the free electron's γ, and give the builder the radical's g or spin."
        )
    return [_nucleus(nucleus) for nucleus in molecule.nuclei]


def _nucleus(nucleus: Any) -> Arguments:
    if hasattr(nucleus, "spinop"):
        raise ValueError("A FuseNucleus is not one spin. Pass the nuclei that it was made from.")
    name, j = getattr(nucleus, "name", None) or "spin", (nucleus.multiplicity - 1) / 2
    return {"isotope": _isotope_of(name, j, nucleus.magnetogyric_ratio), "hyperfine": nucleus.hfc}


def _bath_array(bath: Any) -> list[Arguments]:
    """Without `hyperfine` if the array has none yet: PyCCE then takes point dipoles too."""
    rows = np.asarray(bath).reshape(-1)
    if rows["A"].shape[1:] != (3, 3):
        raise ValueError("The BathArray has the couplings of several central spins, not of one.")
    if getattr(bath, "imap", None):
        raise ValueError(
            "The BathArray has couplings in its imap, which a list of nuclei cannot hold. Pass one "
            "without them, or give them to SpinBath.from_tensors as pairs."
        )
    if np.any(getattr(bath, "has_state", False)):
        raise ValueError(
            "The BathArray's spins have states, but a builder's nuclei are unpolarised. Pass one "
            "without them, or give SpinBath.from_tensors their polarization."
        )
    kinds = {name: isotope(bath.types[name]) for name in dict.fromkeys(rows["N"].tolist())}
    coupled, placed = rows["A"].any(), rows["xyz"].any()
    if placed and not coupled:
        warnings.warn(
            "The BathArray has no hyperfine tensors, so its spins are taken as point dipoles "
            "around an electron at the origin.",
            stacklevel=2,
        )
    return [
        {"isotope": kinds[name]}
        | ({"hyperfine": (A, "kHz")} if coupled or not placed else {})
        | ({"position": (xyz, "Å")} if placed else {})
        | ({"quadrupole": (Q, "kHz")} if Q.any() and kinds[name].j > 0.5 else {})
        for name, xyz, A, Q in zip(*(rows[key] for key in ("N", "xyz", "A", "Q")), strict=True)
    ]
