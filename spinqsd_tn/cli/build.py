"""From a validated study to the arguments of `solve`, `compare` and `sweep`."""

import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.cli import schema
from spinqsd_tn.methods.base import REGISTRY, Method
from spinqsd_tn.model.checks import MAX_SPINS
from spinqsd_tn.model.model import Model
from spinqsd_tn.studies.sweep import MAX_POINTS
from spinqsd_tn.systems import CentralSpin, Nucleus, RadicalPair, read_nuclei, units

_KINDS = {"field": units.FIELD, "stop": units.TIME, "triplet_rate": units.RATE}
# Not singlet_rate: it is part of the yield's operator, which all points share.
_SWEPT = "field theta_degrees phi_degrees exchange dipolar triplet_rate zero_field_splitting strain"


class Setup(NamedTuple):
    model: Model
    state: np.ndarray
    tlist: np.ndarray
    e_ops: dict[str, Any]


class Builder:
    def __init__(self, path: Path) -> None:
        self.folder, self.study = path.parent, schema.load(path)
        system = self.study.radical_pair or self.study.central_spin
        assert system is not None
        self.system: schema.System = system
        self.time_unit = units.split(self.study.times.stop, units.TIME, "times.stop")[1]
        self._read = cache(
            lambda name, select, unit, isotope, columns: read_nuclei(
                self.folder / name, select=select, unit=unit, isotope=isotope, columns=columns
            )
        )
        self.axes: dict[str, list[Any]] = {}
        self.axis_units: dict[str, str] = {}
        for key, values in self.study.sweep.items():
            self._add_axis(key, values)

    def setup(self, **point: Any) -> Setup:
        """The problem, with the keys of a sweep's point replaced."""
        point = {
            k: (x, self.axis_units[k]) if k in self.axis_units else x for k, x in point.items()
        }
        stop = point.pop("stop", self.study.times.stop)
        end = _number_in(self.time_unit, stop, units.TIME, "times.stop")
        if end <= 0:
            raise ValueError(f"times.stop must be positive, not {stop!r}.")
        tlist = np.linspace(0, end, self.study.times.points)
        tlist = np.append(tlist, np.inf) if self.study.times.infinity else tlist
        keys = dict(schema.validated(type(self.system), dict(self.system) | point, "sweep"))
        angles = keys.pop("theta_degrees"), keys.pop("phi_degrees")
        keys |= {"field": _field(keys["field"], *angles), "time_unit": self.time_unit}
        if isinstance(self.system, schema.RadicalPair):
            born, first, second = keys.pop("born"), keys.pop("first"), keys.pop("second")
            pair = RadicalPair(self._nuclei(first), self._nuclei(second), **keys)
            return Setup(pair.model, getattr(pair, born), tlist, pair.e_ops)
        pulses = keys.pop("pulses")
        spin = CentralSpin(self._nuclei(keys.pop("nuclei")), **keys)
        return Setup(
            spin.cpmg(pulses, stop) if pulses else spin.free_decay(), spin.state, tlist, spin.e_ops
        )

    def method(self, section: dict[str, Any]) -> Method:
        settings = dict(section)
        if "dt" in settings:
            settings["dt"] = _number_in(self.time_unit, settings["dt"], units.TIME, "dt")
        if "levels" in settings:
            settings["levels"] = list(map(self.method, settings["levels"]))
        return REGISTRY[settings.pop("name")](**settings)

    def keywords(self) -> dict[str, Any]:
        """Those that all studies take."""
        solve = self.study.solve
        found = {
            "ntraj": solve.ntraj,
            "seed": solve.seed,
            "dtype": solve.dtype,
            "timeout": solve.timeout_seconds,
        }
        return found | ({"bath_spins": True} if solve.bath_spins else {})

    def _nuclei(self, entries: list[schema.Nuclei]) -> list[Nucleus]:
        found = []
        for entry in entries:
            if entry.file is not None:
                select, columns = (
                    None if x is None else tuple(x) for x in (entry.select, entry.columns)
                )
                found += self._read(entry.file, select, entry.unit, entry.isotope, columns)
            elif entry.position is not None:
                found += [Nucleus.at(entry.isotope or "", entry.position, entry.name)] * entry.count
            else:
                found += [Nucleus(entry.isotope or "", entry.hyperfine, entry.name)] * entry.count
            if len(found) > MAX_SPINS:
                raise ValueError(f"The files hold more than the limit of {MAX_SPINS:,} nuclei.")
        return found

    def _add_axis(self, key: str, values: Any) -> None:
        known = [
            name for name in (*_SWEPT.split(), "pulses") if name in type(self.system).model_fields
        ]
        if key not in (*known, "stop"):
            raise ValueError(f"sweep: {schema.unknown('key', key, [*known, 'stop'])}")
        name, span = f"sweep.{key}", None
        if isinstance(values, dict):
            span = schema.validated(schema.Span, values, name)
            values = [span.start, span.stop]
        if not isinstance(values, list) or not values:
            raise ValueError(f"{name} must be a list of values, or {{start, stop, points}}.")
        count = math.prod(map(len, self.axes.values())) * (span.points if span else len(values))
        if count > MAX_POINTS:
            raise ValueError(
                f"With {name}, the sweep has {count:,} points; the limit is {MAX_POINTS:,}."
            )
        if not key.endswith(("degrees", "pulses")):
            kind = _KINDS.get(key, units.COUPLING)
            unit = self.axis_units[key] = units.split(values[-1], kind, name)[1]
            values = [_number_in(unit, x, kind, name) for x in values]
        elif not all(type(x) in (int, float) and abs(x) < 1e100 for x in values):
            raise ValueError(f"{name} must hold plain numbers.")
        if span is not None:
            values = np.linspace(values[0], values[1], span.points).tolist()
        self.axes[key] = [int(x) if key == "pulses" and x == int(x) else x for x in values]


def _number_in(unit: str, quantity: Any, kind: units.Kind, name: str) -> float:
    """Rounded, so that "100 ns" is 100 again after its way through SI."""
    return float(f"{units.scalar(quantity, kind, name) / kind.units[unit]:.14g}")


def _field(field: Any, theta: float | None, phi: float | None) -> Any:
    if theta is None and phi is None:
        return field
    if (size := units.to_si(field, units.FIELD, "field")).ndim:
        raise ValueError("With theta_degrees or phi_degrees, field must be one number.")
    theta, phi = np.radians([theta or 0, phi or 0])
    return size * np.array(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    ), "T"
