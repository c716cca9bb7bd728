"""Kinds of spins: the tabulated isotopes, and a user's own."""

import re
import unicodedata
from typing import Any

from spinqsd_tn.model import checks
from spinqsd_tn.systems import isotope_table, units


class Isotope(checks.Frozen):
    """A kind of spin that the table of isotopes lacks. Pass it in place of an isotope's name.

    Args:
        name: A label.
        j: The spin.
        gamma: The gyromagnetic ratio γ of −γ B·I, with its sign and a unit such as `MHz/T`,
            `kHz/G` or `rad/s/T`.
        quadrupole_moment: With a unit such as `barn`. The moment alone adds no term: give the
            `Nucleus` a `quadrupole`, which includes the field gradient.

    Attributes:
        gamma: In rad/(s T).
        quadrupole_moment: In m².
        abundance: The fraction of its element in nature, or 0 for a spin of your own.

    >>> from spinqsd_tn.systems import Nucleus
    >>> Nucleus(Isotope("muon", 0.5, "135.54 MHz/T"), "4463 MHz")
    <Nucleus: muon, 4463 MHz isotropic>
    """

    name: str
    j: float
    gamma: float
    quadrupole_moment: float
    abundance: float = 0.0

    def __init__(self, name: str, j: float, gamma: Any, quadrupole_moment: Any = 0) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be text, not {name!r:.80}.")
        j = checks.spin_length(j, "j")
        ratio = units.scalar(gamma, units.GYROMAGNETIC, "gamma")
        moment = units.scalar(quadrupole_moment, units.AREA, "quadrupole_moment")
        if moment and j == 0.5:
            raise ValueError(f"quadrupole_moment must be 0 for spin ½, not {quadrupole_moment!r}.")
        self._freeze(name=str(name), j=j, gamma=ratio, quadrupole_moment=moment)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Isotope) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.name, self.j, self.gamma))

    def __repr__(self) -> str:
        gamma = self.gamma / units.GYROMAGNETIC.units["MHz/T"]
        return f"<Isotope {self.name}: j = {self.j:g}, {gamma:.6g} MHz/T>"


def _tabulated() -> dict[str, Isotope]:
    isotopes = {}
    for name, *numbers in map(str.split, isotope_table.MOMENTS.split(";")):
        two_j, dipole, quadrupole, percent = map(float, numbers)
        gamma = units.NUCLEAR_MAGNETON * dipole / (two_j / 2)
        isotopes[name.lower()] = Isotope(name, two_j / 2, (gamma, "rad/s/T"), (quadrupole, "barn"))
        isotopes[name.lower()]._freeze(abundance=percent / 100)
    return isotopes


ISOTOPES = _tabulated()
# Elements whose symbol leaves no real doubt about the magnetic isotope.
_USUAL = {"h": "1h", "d": "2h", "c": "13c", "n": "14n", "f": "19f", "p": "31p", "si": "29si"}


def find_isotope(name: str | Isotope) -> Isotope:
    """The isotope `"13C"`, `"¹³C"` or `"C-13"`. `"H1"` is refused, since it may label an atom."""
    if isinstance(name, Isotope):
        return name
    if not isinstance(name, str):
        raise TypeError(f"isotope must be a name such as '13C' or an Isotope, not {name!r:.80}.")
    key = re.sub(r"[\s^]", "", unicodedata.normalize("NFKC", name[:100]).lower())
    key = re.sub(r"^([a-z]+)-(\d+)$", r"\2\1", key).replace("-", "")
    if (isotope := ISOTOPES.get(_USUAL.get(key, key))) is None:
        near = [x.name for x in of_element(re.sub(r"[^a-z]", "", key))]
        hint = f"Did you mean {' or '.join(near)}?" if near else "Write it like 1H, 13C or 14N."
        if not near and re.fullmatch(r"\d{1,3}[a-z]{1,2}", key):
            hint = "For a spin that the table lacks, make an Isotope."
        raise ValueError(f"{name!r:.80} is not a known magnetic isotope. {hint}")
    return isotope


def is_rare(name: str) -> bool:
    """Whether another isotope of its element, magnetic or not, is more abundant in nature."""
    return find_isotope(name).abundance < 0.5 and name not in isotope_table.NOT_RARE


def of_element(symbol: str) -> list[Isotope]:
    """The magnetic isotopes of an element."""
    return [x for key, x in ISOTOPES.items() if key.lstrip("0123456789") == symbol.lower()]
