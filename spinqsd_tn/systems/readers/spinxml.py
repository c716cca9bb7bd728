"""SpinXML, in the schema that Spinach ships: <spin> and <interaction> in a <spin_system>."""

import math
import re
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import from_file, settle_unit

_MATRIX = [row + column for row in "xyz" for column in "xyz"]
_ROUNDING = 1e-3  # of a matrix of direction cosines


class Spin(NamedTuple):
    name: str
    isotope: str
    position: np.ndarray | None  # in Å

    @property
    def is_electron(self) -> bool:
        return bool(re.fullmatch(r"E\d*", self.isotope))


def recognised(text: str) -> bool:
    return "<spin_system" in text


def parse(text: str, unit: str | None, notes: list[str]) -> list[Nucleus]:
    root = _root(text)
    spins = _spins(root)
    electrons = {key: spin for key, spin in spins.items() if spin.is_electron}
    hyperfine, quadrupole = _couplings(root, spins, unit, notes)
    nuclei, names = [], {key: list[str]() for key in electrons}
    for key, spin in spins.items():
        if spin.is_electron:
            continue
        placed = [k for k, x in electrons.items() if x.position is not None]
        partners = list(hyperfine.get(key, placed if spin.position is not None else []))
        if len(partners) > 1:
            raise ValueError(f"the nucleus {spin.name!r} is coupled to more than one electron.")
        if partners:
            A = hyperfine.get(key, {}).get(partners[0])
            nuclei.append(_nucleus(spin, electrons[partners[0]], A, quadrupole.get(key), notes))
            names[partners[0]].append(spin.name)
    if not nuclei:
        raise ValueError(
            "no nucleus has an 'hfc' interaction, or coordinates beside an electron's."
        )
    taken = {name for own in names.values() for name in own}
    if others := [x.name for x in spins.values() if not x.is_electron and x.name not in taken]:
        notes.append(f"those with no hyperfine coupling are left out: {', '.join(others)}.")
    if len(electrons) > 1:
        each = "; ".join(f"{electrons[k].name}: {', '.join(x) or 'none'}" for k, x in names.items())
        notes.append(f"it has several electrons. Use select for the nuclei of one ({each}).")
    return nuclei


def g_tensor(text: str, notes: list[str]) -> np.ndarray:
    found = [x for x in _root(text).iter("interaction") if x.get("kind") == "gtensor"]
    if len(found) != 1:
        raise ValueError(f"it has {len(found)} interactions of the kind 'gtensor', not one.")
    if (unit := found[0].get("units")) != "bohr":
        raise ValueError(f"the units of a g tensor must be 'bohr', not {unit!r:.80}.")
    return _tensor(found[0])


def _root(text: str) -> Element:
    if "<!DOCTYPE" in text:  # the only place for entities, which may expand without bound
        raise ValueError("it has a '<!DOCTYPE', which SpinXML does not use. Remove it.")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"this is not valid XML ({error}). Was it cut short?") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # without a namespace
    if root.tag != "spin_system":
        raise ValueError(f"its outermost element is {root.tag!r:.80}, not 'spin_system'.")
    return root


def _attribute(element: Element, name: str) -> str:
    if not (value := element.get(name, "").strip()):
        raise ValueError(f"an element {element.tag!r} has no {name!r}.")
    return value


def _numbers(element: Element, names: list[str]) -> np.ndarray:
    numbers = []
    for name in names:
        value = _attribute(element, name)
        try:
            numbers.append(float(value))
        except ValueError:
            numbers.append(math.nan)
        if not abs(numbers[-1]) < 1e30:
            raise ValueError(f"{name}={value!r:.80} in {element.tag!r} is not a usable number.")
    return np.array(numbers)


def _spins(root: Element) -> dict[str, Spin]:
    spins = {}
    for element in root.findall("spin"):
        key, isotope = _attribute(element, "id"), _attribute(element, "isotope")
        if key in spins:
            raise ValueError(f"two spins have the id {key!r:.80}.")
        place = element.find("coordinates")
        name = element.get("label") or re.sub(r"\d", "", isotope) + key
        spins[key] = Spin(name, isotope, None if place is None else _numbers(place, list("xyz")))
    return spins


def _couplings(
    root: Element, spins: dict[str, Spin], unit: str | None, notes: list[str]
) -> tuple[dict[str, dict[str, np.ndarray]], dict[str, np.ndarray]]:
    """In rad/s: A by the ids of nucleus and electron, and Q by that of the nucleus."""
    hyperfine: dict[str, dict[str, np.ndarray]] = {}
    quadrupole: dict[str, np.ndarray] = {}
    notes += [
        f"the element {x.tag!r} is not understood, and is left out."
        for x in root
        if x.tag not in ("spin", "interaction")
    ]
    for element in root.findall("interaction"):
        try:
            kind, a = _attribute(element, "kind"), _attribute(element, "spin_a")
            b = element.get("spin_b", a).strip()
            if a not in spins or b not in spins:
                raise ValueError("it names a spin that the file lacks.")
            mixed = spins[a].is_electron != spins[b].is_electron
            if kind == "hfc" and not mixed:
                raise ValueError("an 'hfc' must join an electron and a nucleus.")
            if kind in ("hfc", "dipolar") and mixed:
                A = _coupling(element, unit)
                electron, nucleus, A = (a, b, A) if spins[a].is_electron else (b, a, A.T)
                own = hyperfine.setdefault(nucleus, {})
                own[electron] = own.get(electron, 0) + A
            elif kind == "quadrupolar":
                if a != b or a in quadrupole:
                    raise ValueError("a 'quadrupolar' interaction is of one spin, and given once.")
                quadrupole[a] = _coupling(element, None)
            elif kind != "gtensor":
                notes.append(f"its interactions of the kind {kind!r} are left out.")
        except ValueError as error:
            raise ValueError(f"interaction {element.get('id', '?')!r:.80}: {error}") from None
    return hyperfine, quadrupole


def _coupling(element: Element, unit: str | None) -> np.ndarray:
    unit = settle_unit(element.get("units"), unit, units.COUPLING, "it")
    return _tensor(element) * units.COUPLING.units[unit]


def _tensor(interaction: Element) -> np.ndarray:
    forms = [x for x in interaction if x.tag != "orientation"]
    match [form.tag for form in forms]:
        case ["tensor"]:
            tensor = _numbers(forms[0], _MATRIX).reshape(3, 3)
        case ["eigenvalues"]:
            tensor = np.diag(_numbers(forms[0], _MATRIX[::4]))
        case ["scalar"]:
            tensor = _numbers(forms[0], ["iso"]) * np.eye(3)
        case tags:
            raise ValueError(f"give one 'tensor', 'eigenvalues' or 'scalar', not {tags!r:.80}.")
    R = _rotation(interaction.findall("orientation/*"))
    return R @ tensor @ R.T


def _rotation(forms: list[Element]) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    match [form.tag for form in forms]:
        case []:
            return np.eye(3)
        case ["dcm"]:
            R = _numbers(forms[0], _MATRIX).reshape(3, 3)
            if abs(R @ R.T - np.eye(3)).max() > _ROUNDING:
                raise ValueError("its 'dcm' is not a rotation.")
            return R
        case ["euler_angles"]:
            angles = _numbers(forms[0], ["alpha", "beta", "gamma"])
            if abs(angles).max() > 2 * math.pi + _ROUNDING:
                raise ValueError("its 'euler_angles' seem to be in degrees. Give them in radians.")
            return Rotation.from_euler("ZYZ", angles).as_matrix()
        case tags:
            raise ValueError(f"give one 'euler_angles' or 'dcm' as orientation, not {tags!r:.80}.")


def _nucleus(
    spin: Spin, electron: Spin, A: np.ndarray | None, Q: np.ndarray | None, notes: list[str]
) -> Nucleus:
    position = None
    if spin.position is not None and electron.position is not None:
        position = spin.position - electron.position, "Å"
    try:
        isotope = find_isotope(spin.isotope).name
        if A is None:
            A = Nucleus.at(isotope, position).hyperfine("rad/s")
        elif position is not None:
            notes.append("a hyperfine tensor is taken as whole: coordinates add nothing to it.")
        quadrupole = None if Q is None else (Q, "rad/s")
        return from_file(isotope, (A, "rad/s"), spin.name, quadrupole, position)
    except ValueError as error:
        raise ValueError(f"the nucleus {spin.name!r:.80}: {error}") from None
