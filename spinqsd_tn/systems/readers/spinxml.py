"""SpinXML: <spin> and <interaction> in a <spin_system>.

Spinach has two dialects. That of its schema has angles in radians. That of its graphical editor has
them in degrees, calls the electron "0e", and gives each interaction a <reference_frame>.
"""

import math
import re
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from spinqsd_tn.model.checks import errors_in
from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import Source, settle_unit

_MATRIX = [row + column for row in "xyz" for column in "xyz"]
_ROUNDING = 1e-3  # of angles and direction cosines that are printed with four decimals


class Spin(NamedTuple):
    name: str
    isotope: str
    position: np.ndarray | None  # in Å

    @property
    def is_electron(self) -> bool:
        return bool(re.fullmatch(r"E\d*|0e", self.isotope))


def recognised(text: str) -> bool:
    return "<spin_system" in text


def parse(source: Source) -> list[Nucleus]:
    root = _root(source.text)
    spins = _spins(root)
    electrons = {key: spin for key, spin in spins.items() if spin.is_electron}
    hyperfine, quadrupole = _couplings(root, spins, source.unit, source.notes)
    placed = [key for key, spin in electrons.items() if spin.position is not None]
    nuclei, names = [], {key: list[str]() for key in electrons}
    for key, spin in spins.items():
        if spin.is_electron:
            continue
        partners = list(hyperfine.get(key, placed if spin.position is not None else []))
        if len(partners) > 1:
            raise ValueError(f"the nucleus {spin.name!r} is coupled to more than one electron.")
        if partners:
            A = hyperfine.get(key, {}).get(partners[0])
            nuclei.append(_nucleus(spin, electrons[partners[0]], A, quadrupole.get(key)))
            names[partners[0]].append(spin.name)
    if not nuclei:
        raise ValueError(
            "no nucleus has an 'hfc' interaction, or coordinates beside an electron's."
        )
    taken = {name for group in names.values() for name in group}
    if others := [x.name for x in spins.values() if not x.is_electron and x.name not in taken]:
        source.notes.append(f"those with no hyperfine coupling are left out: {', '.join(others)}.")
    if sum(map(bool, names.values())) > 1 and not source.selecting:
        each = "; ".join(f"{electrons[k].name}: {', '.join(x) or 'none'}" for k, x in names.items())
        raise ValueError(f"it has several electrons. Use select for the nuclei of one ({each}).")
    # A calculation has the coordinates of its atoms, but none for the electron.
    source.assumes_isotopes = not placed and any(x.position is not None for x in spins.values())
    return nuclei


def g_tensor(source: Source) -> np.ndarray:
    root = _root(source.text)
    tensors = [x for x in root.iter("interaction") if x.get("kind") == "gtensor"]
    if len(tensors) != 1:
        raise ValueError(f"it has {len(tensors)} interactions of the kind 'gtensor', not one.")
    if (unit := tensors[0].get("units")) not in ("bohr", "Bohr magneton"):
        raise ValueError(f"the units of a g tensor must be 'bohr', not {unit!r:.80}.")
    return _tensor(tensors[0], _frames(root))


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
        # The editor writes coordinates for an electron too, but ignores them.
        place = None if isotope == "0e" else element.find("coordinates")
        name = element.get("label") or re.sub(r"\d", "", isotope) + key
        spins[key] = Spin(name, isotope, None if place is None else _numbers(place, list("xyz")))
    return spins


def _frames(root: Element) -> dict[str, np.ndarray] | None:
    """By id, the rotation from each frame to the laboratory. None for the schema's dialect."""
    elements = root.findall("reference_frame")
    if not elements and not any(
        "reference_frame_id" in x.attrib or x.get("isotope") == "0e" for x in root
    ):
        return None
    parents, rotations = {}, {}
    for element in elements:
        key, forms = _attribute(element, "id"), element.findall("direction/*")
        if key in parents or [form.tag for form in forms] != ["dcm"]:
            raise ValueError(f"the reference frame {key!r:.80} must be given once, by one 'dcm'.")
        parents[key] = element.get("parent_reference_frame_id", "0").strip()
        rotations[key] = _direction_cosines(forms[0])
    frames = {"0": np.eye(3)}
    while ready := [key for key in parents if parents[key] in frames]:
        for key in ready:
            frames[key] = frames[parents.pop(key)] @ rotations[key]
    if parents:
        raise ValueError(f"the reference frame {min(parents)!r:.80} leads to no laboratory frame.")
    return frames


def _couplings(
    root: Element, spins: dict[str, Spin], unit: str | None, notes: list[str]
) -> tuple[dict[str, dict[str, np.ndarray]], dict[str, np.ndarray]]:
    """In rad/s: A by the ids of nucleus and electron, and Q by that of the nucleus."""
    hyperfine: dict[str, dict[str, np.ndarray]] = {}
    quadrupole: dict[str, np.ndarray] = {}
    frames = _frames(root)
    notes += [
        f"the element {x.tag!r} is not understood, and is left out."
        for x in root
        if x.tag not in ("spin", "interaction", "reference_frame")
    ]
    for element in root.findall("interaction"):
        with errors_in(f"interaction {element.get('id', '?')!r:.80}"):
            kind, a = _attribute(element, "kind"), _attribute(element, "spin_a")
            b = element.get("spin_b", a).strip()
            if a not in spins or b not in spins:
                raise ValueError("it names a spin that the file lacks.")
            mixed = spins[a].is_electron != spins[b].is_electron
            if kind == "hfc" and not mixed:
                raise ValueError("an 'hfc' must join an electron and a nucleus.")
            if kind in ("hfc", "dipolar") and mixed:
                A = _coupling(element, unit, frames)
                electron, nucleus, A = (a, b, A) if spins[a].is_electron else (b, a, A.T)
                tensors = hyperfine.setdefault(nucleus, {})
                tensors[electron] = tensors.get(electron, 0) + A
            elif kind == "quadrupolar":
                if a != b or a in quadrupole:
                    raise ValueError("a 'quadrupolar' interaction is of one spin, and given once.")
                quadrupole[a] = _coupling(element, None, frames)
            elif kind != "gtensor":
                notes.append(f"its interactions of the kind {kind!r} are left out.")
    return hyperfine, quadrupole


def _coupling(
    element: Element, unit: str | None, frames: dict[str, np.ndarray] | None
) -> np.ndarray:
    unit = settle_unit(element.get("units"), unit, units.COUPLING, "it")
    return _tensor(element, frames) * units.COUPLING.units[unit]


def _tensor(interaction: Element, frames: dict[str, np.ndarray] | None) -> np.ndarray:
    """An interaction's tensor in the laboratory frame."""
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
    R = _rotation(interaction.findall("orientation/*"), editor=frames is not None)
    if frames is not None and (key := interaction.get("reference_frame_id")) is not None:
        if key.strip() not in frames:
            raise ValueError(f"the file lacks its reference frame {key!r:.80}.")
        R = frames[key.strip()] @ R
    return R @ tensor @ R.T


def _rotation(forms: list[Element], editor: bool) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    match [form.tag for form in forms]:
        case []:
            return np.eye(3)
        case ["dcm"]:
            R = _direction_cosines(forms[0])
            return R.T if editor else R  # the editor has the principal axes in rows
        case ["euler_angles"]:
            angles = _numbers(forms[0], ["alpha", "beta", "gamma"])
            if not editor and abs(angles).max() > 2 * math.pi + _ROUNDING:
                raise ValueError("its 'euler_angles' seem to be in degrees. Give them in radians.")
            return Rotation.from_euler("ZYZ", angles, degrees=editor).as_matrix()
        case tags:
            raise ValueError(f"give one 'euler_angles' or 'dcm' as orientation, not {tags!r:.80}.")


def _direction_cosines(element: Element) -> np.ndarray:
    R = _numbers(element, _MATRIX).reshape(3, 3)
    if abs(R @ R.T - np.eye(3)).max() > _ROUNDING:
        raise ValueError("a 'dcm' is not a rotation.")
    return R


def _nucleus(spin: Spin, electron: Spin, A: np.ndarray | None, Q: np.ndarray | None) -> Nucleus:
    position = None
    if spin.position is not None and electron.position is not None:
        position = spin.position - electron.position, "Å"
    with errors_in(f"the nucleus {spin.name!r:.80}"):
        isotope = find_isotope(spin.isotope).name
        quadrupole = None if Q is None else (Q, "rad/s")
        if A is None:
            return Nucleus.at(isotope, position, spin.name, quadrupole=quadrupole)
        return Nucleus(isotope, (A, "rad/s"), spin.name, quadrupole=quadrupole, position=position)
