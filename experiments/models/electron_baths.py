"""Seeded baths of an NV centre in which the plain cluster expansion diverges."""

import numpy as np

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Isotope, Lattice, Nucleus

ELECTRON = Isotope("e", 0.5, "-28024.95 MHz/T")
NV = {"spin": 1, "zero_field_splitting": "2.87 GHz"}
Problem = tuple[sq.Model, np.ndarray, np.ndarray, dict]


def electrons(count: int, seed: int) -> list[Nucleus]:
    """At random in a cube, with 60 in (80 nm)³."""
    half = 40 * (count / 60) ** (1 / 3)
    places = np.random.default_rng(seed).uniform(-half, half, (count, 3))
    return [Nucleus.at(ELECTRON, (r, "nm")) for r in places]


def electron_bath(count: int = 60, seed: int = 0, reach: str | bool = True) -> CentralSpin:
    """Those at 300 G. An echo lasts about 100 µs."""
    spins = electrons(count, seed)
    return CentralSpin(spins, field="300 G", nuclear_dipolar=reach, secular=True, **NV)


def low_field_bath(count: int = 12, seed: int = 0, gauss: float = 5) -> CentralSpin:
    """The nearest ¹³C nuclei of natural diamond, from 0.5 nm on."""
    carbons = Lattice("diamond").draw("3 nm", seed=seed, nearest="0.5 nm")
    carbons = sorted(carbons, key=lambda x: float(np.linalg.norm(x.position("nm"))))[:count]
    return CentralSpin(carbons, field=(gauss, "G"), nuclear_dipolar=True, secular=True, **NV)


def echo(centre: CentralSpin, end: float, points: int = 11) -> Problem:
    """The arguments of `solve` for a Hahn echo of up to `end` µs."""
    return centre.hahn_echo(), centre.state, np.linspace(0, end, points), centre.e_ops


def rotating(problem: Problem) -> Problem:
    """An echo among electrons in their rotating frame, where `Exact` need not follow 840 MHz."""
    model, *others = problem
    bath, along = model.bath, np.array([0, 0, 1])
    tensors = bath.pairs.tensors[:, 0, 2, 2, None, None] * np.diag([-0.5, -0.5, 1])
    fields = (bath.field - bath.field.mean(0)) * along
    pairs = zip(*bath.pairs.spins.T, tensors, strict=True)
    bath = sq.SpinBath.from_tensors(bath.coupling * along, fields, beta=0, pairs=pairs)
    return sq.Model(0 * model.L[0], model.L, bath, sequence=[(0.5, sq.sigmax())]), *others
