"""Nuclei drawn on the sites of a crystal."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import Isotope, find_isotope, of_element
from spinqsd_tn.systems.nucleus import Nucleus, point_dipoles

_FCC = np.array([[0, 0, 0], [0, 2, 2], [2, 0, 2], [2, 2, 0]]) / 4
# The cubic cell's edge at room temperature in metres, the element, and the default axis.
_KNOWN = {"diamond": (3.567e-10, "C", (1, 1, 1)), "silicon": (5.431e-10, "Si", (0, 0, 1))}
_MOST_SITES = 2e7  # whose positions take 480 MB
_MOST_NUCLEI = 1_000_000  # each is a Python object with two arrays
_SAME_PLACE = 1e-11  # metres: far less than any bond
_TIE = 1e-17  # metres: distances are rounded to this, so that round-off breaks no tie
# The Kohn-Luttinger state of de Sousa and Das Sarma, Phys. Rev. B 68, 115322 (2003).
_BINDING = 29  # meV: the binding energy at which it has these two radii in metres
_ACROSS = 25.09e-10  # across a valley
_ALONG = 14.43e-10  # along a valley
_VALLEY = 0.85  # the place of the valleys in the zone
_BUNCHING = 186  # the density at a nucleus over its mean
_DONORS = {"P": 45.6, "As": 53.8, "Sb": 42.7, "Bi": 71.0}  # binding energies in meV


class Lattice(checks.Frozen):
    """A crystal with an electron spin in it. `draw` puts random magnetic nuclei on its sites.

    Args:
        cell: `"diamond"`, `"silicon"`, or the three vectors of a unit cell as rows, with a unit.
        sites: With a cell of your own, each element's positions in fractions of those vectors,
            as in `{"Si": [[0, 0, 0]], "C": [[0.25, 0.25, 0.25]]}`.
        axis: The direction, in terms of the cell's vectors, that becomes z. The default is
            (1, 1, 1) in diamond, which is an NV centre's axis, and otherwise the cell's own z.
        centre: The electron's position, in fractions of the vectors. A site there stays empty.
        donor: In silicon, `"P"`, `"As"`, `"Sb"` or `"Bi"`. The electron then has that donor's
            Kohn-Luttinger state, and is no point dipole. The donor's own nucleus is not drawn.

    >>> len(Lattice("diamond").draw("2 nm", seed=1))
    61
    """

    _cell: np.ndarray  # in metres
    _sites: np.ndarray  # in fractions, from the electron
    _elements: np.ndarray
    _rotation: np.ndarray
    _donor: str | None

    def __init__(
        self,
        cell: Any,
        sites: Mapping[str, Any] | None = None,
        *,
        axis: Any = None,
        centre: Any = (0, 0, 0),
        donor: str | None = None,
    ) -> None:
        name = cell.lower() if isinstance(cell, str) and not any(map(str.isdigit, cell)) else None
        if name is not None:
            edge, element, usual_axis = _KNOWN[checks.one_of(name, "A named cell", tuple(_KNOWN))]
            if sites is not None:
                raise ValueError(f"{name} has its own sites. With sites, give the cell's vectors.")
            vectors, sites = edge * np.eye(3), {element: [*_FCC, *(_FCC + 0.25)]}
            axis = usual_axis if axis is None else axis
        else:
            vectors = _vectors(cell)
        if donor is not None:
            checks.one_of(donor, "donor", tuple(_DONORS))
            if name != "silicon":
                raise ValueError("donor needs the cell 'silicon'.")
        elements, fractions = _listed(sites, vectors)
        direction = np.eye(3)[2] if axis is None else _triple(axis, "axis") @ vectors
        self._freeze(
            _cell=vectors,
            _sites=(fractions - _triple(centre, "centre")) % 1,
            _elements=elements,
            _rotation=_onto_z(direction),
            _donor=donor,
        )

    def draw(
        self, radius: Any, *, seed: int, abundance: Any = None, nearest: Any = 0
    ) -> list[Nucleus]:
        """The magnetic nuclei of one random bath, the nearest first.

        With one seed, a larger radius adds nuclei and keeps the others.

        Args:
            radius: The greatest distance from the electron.
            seed: The seed of the random choice. Each seed gives another bath.
            abundance: The share of its element's sites that an isotope takes, as in
                `{"13C": 0.003}`, or one number where there is one magnetic isotope. An element
                that is not named has its natural abundances.
            nearest: The least distance. Sites within it stay empty.
        """
        outer = units.scalar(radius, units.LENGTH, "radius")
        inner = units.scalar(nearest, units.LENGTH, "nearest")
        if not 0 <= inner < outer:
            raise ValueError("radius must exceed nearest, which must not be negative.")
        shares, (r, sites) = self._shares(abundance), self._within(outer)
        chances = np.random.default_rng(checks.whole_number(seed, "seed", 0)).random(len(r))
        kinds, taken = np.full(len(r), -1), dict[str, float]()
        for k, (isotope, share) in enumerate(shares.items()):
            start = taken.get(element := _element(isotope), 0.0)
            of_its_element = (self._elements == element)[sites]
            kinds[of_its_element & (start <= chances) & (chances < start + share)] = k
            taken[element] = start + share
        drawn = (kinds >= 0) & (np.linalg.norm(r, axis=1) >= max(inner, _SAME_PLACE))
        if drawn.sum() > _MOST_NUCLEI:
            raise ValueError(f"radius holds {drawn.sum():,} nuclei; the limit is {_MOST_NUCLEI:,}.")
        isotopes = list(shares)
        nuclei = point_dipoles([isotopes[k] for k in kinds[drawn]], r[drawn] @ self._rotation.T)
        if self._donor is not None:
            _add_contact_terms(nuclei, r[drawn], math.sqrt(_BINDING / _DONORS[self._donor]))
        return nuclei

    def _shares(self, abundance: Any) -> dict[Isotope, float]:
        elements = list(dict.fromkeys(self._elements.tolist()))
        natural = {x: x.abundance for name in elements for x in of_element(name) if x.abundance}
        if abundance is not None and not isinstance(abundance, Mapping):
            if len(natural) != 1:
                raise ValueError("abundance must name its isotopes here, as in {'13C': 0.011}.")
            abundance = dict.fromkeys(natural, abundance)
        stated = {
            find_isotope(x): checks.reals(y, "abundance") for x, y in (abundance or {}).items()
        }
        for isotope, share in stated.items():
            if _element(isotope) not in elements:
                raise ValueError(f"abundance names {isotope.name}, which has no site here.")
            total = sum(y for x, y in stated.items() if _element(x) == _element(isotope))
            if share.ndim or share < 0 or np.any(total > 1 + 1e-9):
                raise ValueError("abundance is a share of an element's sites, from 0 to 1 in all.")
        named = set(map(_element, stated))
        kept = {x: share for x, share in natural.items() if _element(x) not in named}
        return kept | {x: float(share) for x, share in stated.items()}

    def _within(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Positions (n, 3) by distance, in an order that `radius` does not change; their sites."""
        reach = np.ceil(radius * np.linalg.norm(np.linalg.inv(self._cell), axis=0))
        if (count := len(self._sites) * np.prod(2 * reach + 1)) > _MOST_SITES:
            raise ValueError(f"radius spans {count:.1e} sites; the limit is {_MOST_SITES:.0e}.")
        cells = np.indices((2 * reach + 1).astype(int)).reshape(3, -1).T - reach
        positions, distances = [], []
        for site in self._sites:
            r = (cells + site) @ self._cell
            distance = np.round(np.linalg.norm(r, axis=1) / _TIE)
            positions.append(r[distance <= radius / _TIE])
            distances.append(distance[distance <= radius / _TIE])
        sites = np.repeat(np.arange(len(positions)), [len(x) for x in positions])
        order = np.argsort(np.concatenate(distances), kind="stable")
        return np.concatenate(positions)[order], sites[order]


def _element(isotope: Isotope) -> str:
    return isotope.name.lstrip("0123456789")


def _triple(value: Any, name: str) -> np.ndarray:
    if (numbers := checks.reals(value, name)).shape != (3,):
        raise ValueError(f"{name} must be three numbers, not {value!r:.80}.")
    return numbers


def _vectors(cell: Any) -> np.ndarray:
    vectors = checks.reals(units.to_si(cell, units.LENGTH, "cell"), "cell")
    if vectors.shape not in ((9,), (3, 3)):
        raise ValueError(f"cell must be three vectors, 3 × 3, not shape {vectors.shape}.")
    if np.linalg.svd(vectors.reshape(3, 3), compute_uv=False)[-1] < _SAME_PLACE:
        raise ValueError("The vectors of cell must span a volume.")
    return vectors.reshape(3, 3)


def _listed(sites: Any, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(sites, Mapping) or not sites:
        raise TypeError("sites must map elements to their positions, as in {'C': [[0, 0, 0]]}.")
    elements, fractions = list[str](), list[np.ndarray]()
    for name, value in sites.items():
        if not (isinstance(name, str) and (known := of_element(name))):
            raise ValueError(f"sites names {name!r}, which is no element with a magnetic isotope.")
        places = np.atleast_2d(checks.reals(value, f"sites[{name!r}]"))
        if places.shape[1:] != (3,):
            raise ValueError(f"sites[{name!r}] must have shape (n, 3), not {places.shape}.")
        elements, fractions = elements + [_element(known[0])] * len(places), [*fractions, *places]
    for (i, first), (k, second) in itertools.combinations(enumerate(fractions), 2):
        if np.linalg.norm(((first - second + 0.5) % 1 - 0.5) @ vectors) < _SAME_PLACE:
            raise ValueError(f"sites {i} and {k} are one place in the crystal. List it once.")
    return np.array(elements), np.array(fractions)


def _onto_z(direction: np.ndarray) -> np.ndarray:
    """The smallest rotation that turns this direction onto z."""
    from scipy.spatial.transform import Rotation

    if not direction.any():
        raise ValueError("axis must not be zero.")
    unit = direction / np.linalg.norm(direction)
    return np.asarray(Rotation.align_vectors([[0, 0, 1]], [unit])[0].as_matrix())


def _add_contact_terms(nuclei: list[Nucleus], r: np.ndarray, scale: float) -> None:
    """Give point dipoles the contact term. Within the state's radius, that is all they keep."""
    across, along = scale * _ACROSS, scale * _ALONG
    squares = (r**2).sum(1, keepdims=True)
    envelopes = np.exp(-np.sqrt((squares - r**2) / across**2 + r**2 / along**2))
    waves = np.cos(_VALLEY * 2 * np.pi / _KNOWN["silicon"][0] * r)
    density = 2 / 3 * (envelopes * waves).sum(1) ** 2 / (np.pi * across**2 * along)
    contact = 8 * np.pi / 3 * units.MU0_HBAR * units.ELECTRON_GAMMA * _BUNCHING * density
    for nucleus, strength, outside in zip(nuclei, contact, squares[:, 0] > across**2, strict=True):
        tensor = nucleus.gamma * strength * np.eye(3) + outside * nucleus._tensor
        nucleus._freeze(_tensor=tensor, _computed=tensor)
