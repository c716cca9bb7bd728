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
        self._found: dict[tuple[str, int], list[Nucleus]] = {}
        self._g_tensor = cache(lambda name: read_g_tensor(folder / name))

    def g_tensor(self, value: Any) -> Any:
        return self._g_tensor(value) if isinstance(value, str) else value

    def nuclei(self, entries: list[schema.Nuclei | schema.Drawn], bath: int) -> list[Nucleus]:
        """`bath` is added to the seed of each lattice."""
        found: list[Nucleus] = []
        for entry in entries:
            key = entry.model_dump_json(), bath * isinstance(entry, schema.Drawn)
            if key not in self._found:
                self._found[key] = (
                    _drawn(entry, bath) if isinstance(entry, schema.Drawn) else self._listed(entry)
                )
            found += self._found[key]
            if len(found) > MAX_SPINS:
                raise ValueError(f"The files hold more than the limit of {MAX_SPINS:,} nuclei.")
        return found

    def _listed(self, entry: schema.Nuclei) -> list[Nucleus]:
        isotope: Any = entry.isotope
        if isinstance(isotope, schema.Isotope):
            isotope = Isotope(**dict(isotope))
        if entry.file is not None:
            keys = {"select": entry.select, "unit": entry.unit, "columns": entry.columns}
            return read_nuclei(self._folder / entry.file, isotope=isotope, **keys)  # type: ignore[arg-type]
        keys = {"name": entry.name, "quadrupole": entry.quadrupole, "position": entry.position}
        if entry.hyperfine is None:
            return [Nucleus.at(isotope, **keys)] * entry.count  # type: ignore[arg-type]
        return [Nucleus(isotope, entry.hyperfine, **keys)] * entry.count  # type: ignore[arg-type]


def _drawn(entry: schema.Drawn, bath: int) -> list[Nucleus]:
    place = {"axis": entry.axis, "centre": entry.centre, "donor": entry.donor}
    return Lattice(entry.lattice, entry.sites, **place).draw(  # type: ignore[arg-type]
        entry.radius, seed=entry.seed + bath, abundance=entry.abundance, nearest=entry.nearest
    )
