"""The nuclei and the g tensors that a study's entries stand for."""

from functools import cache
from pathlib import Path
from typing import Any

from spinqsd_tn.cli import schema
from spinqsd_tn.model.checks import MAX_SPINS
from spinqsd_tn.systems import Isotope, Lattice, Nucleus, read_g_tensor, read_nuclei


class Sources:
    """Reads each file and draws each bath once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._nuclei: dict[tuple[str, int], list[Nucleus]] = {}
        self._g_tensor = cache(lambda name: read_g_tensor(folder / name))

    def g_tensor(self, value: Any) -> Any:
        return self._g_tensor(value) if isinstance(value, str) else value

    def nuclei(self, entries: list[schema.Entry], bath: int) -> list[Nucleus]:
        """`bath` is added to the seed of each lattice."""
        nuclei: list[Nucleus] = []
        for entry in entries:
            key = repr(entry), bath if isinstance(entry, schema.LatticeNuclei) else 0
            if key not in self._nuclei:
                self._nuclei[key] = self._made(dict(entry), bath)
            nuclei += self._nuclei[key]
            if len(nuclei) > MAX_SPINS:
                raise ValueError(f"The entries hold more than the limit of {MAX_SPINS:,} nuclei.")
        return nuclei

    def _made(self, keys: dict[str, Any], bath: int) -> list[Nucleus]:
        def arguments(*names: str) -> dict[str, Any]:
            return {name: keys[name] for name in names}

        if "lattice" in keys:
            lattice = Lattice(keys["lattice"], **arguments("sites", "axis", "centre", "donor"))
            seed = keys["seed"] + bath
            return lattice.draw(seed=seed, **arguments("radius", "abundance", "nearest"))
        if keys["file"] is not None:
            path = self._folder / keys["file"]
            return read_nuclei(path, **arguments("select", "unit", "isotope", "columns"))
        if isinstance(keys["isotope"], schema.Isotope):
            keys["isotope"] = Isotope(**dict(keys["isotope"]))
        shared = arguments("isotope", "name", "quadrupole", "position")
        if keys["hyperfine"] is None:
            return [Nucleus.at(**shared)] * keys["count"]
        return [Nucleus(hyperfine=keys["hyperfine"], **shared)] * keys["count"]
