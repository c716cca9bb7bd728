"""From a validated study to the arguments of `solve`, `compare` and `sweep`."""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.cli import schema
from spinqsd_tn.cli.nuclei import Sources
from spinqsd_tn.methods.base import REGISTRY, Method
from spinqsd_tn.model.model import Model
from spinqsd_tn.studies.sweep import MAX_POINTS
from spinqsd_tn.systems import CentralSpin, RadicalPair, units

_ANGLES = {"theta_degrees", "phi_degrees"}
_NO_FIELD = 1e-15  # in place of 0, so that a field keeps its direction, along which t1 acts
_RATES = "singlet_rate triplet_rate escape_rate random_field_rate singlet_triplet_dephasing"
# What a sweep may vary, with its kind of unit.
_SWEPT: dict[str, units.Kind | None] = {
    **dict.fromkeys(["field", "rf_field"], units.FIELD),
    **dict.fromkeys(["theta_degrees", "phi_degrees", "rf_phase_degrees", "pulses"]),
    **dict.fromkeys(["exchange", "dipolar", "zero_field_splitting", "strain"], units.COUPLING),
    "rf_frequency": units.FREQUENCY,
    **dict.fromkeys(_RATES.split(), units.RATE),
    "nuclear_dipolar": units.LENGTH,
    **dict.fromkeys(["t1", "t2", "stop"], units.TIME),
}


class Setup(NamedTuple):
    model: Model
    state: np.ndarray
    tlist: np.ndarray
    e_ops: dict[str, Any]


class Builder:
    """A study file, with the axes of its sweep. It builds the problem at each point."""

    def __init__(self, path: Path) -> None:
        self.study, self._sources = schema.load(path), Sources(path.parent)
        system = self.study.radical_pair or self.study.central_spin
        assert system is not None
        self.system: schema.System = system
        self.time_unit = units.split(self.study.times.stop, units.TIME, "times.stop")[1]
        self._keys = system.model_fields_set | set(self.study.sweep)
        self.axes: dict[str, list[Any]] = {}
        self.axis_units: dict[str, str] = {}
        self._directions: dict[str, np.ndarray] = {}  # of the swept fields that were vectors
        for key, values in self.study.sweep.items():
            self._add_axis(key, values)
        if self.study.average is not None:
            self._check_average(self.study.average)
        if "pulses" not in self._keys and (stray := self._keys & {"sequence", "echo_curve"}):
            raise ValueError(
                f"central_spin: {min(stray)} needs pulses: 1 for a Hahn echo, or 0 for free decay."
            )

    @property
    def has_grid(self) -> bool:
        return bool(self.axes or self.study.average)

    def setup(self, bath: int = 0, direction: np.ndarray | None = None, **point: Any) -> Setup:
        """The problem in one bath or direction of an average, at a point of the sweep."""
        for key in self.axis_units.keys() & point.keys():
            size = point[key]
            if key in self._directions:
                size = (size or _NO_FIELD * (key == "field")) * self._directions[key]
            point[key] = size, self.axis_units[key]
        stop = point.pop("stop", self.study.times.stop)
        end = _number_in(self.time_unit, stop, units.TIME, "times.stop")
        if end <= 0:
            raise ValueError(f"times.stop must be positive, not {stop!r}.")
        tlist = np.linspace(0, end, self.study.times.points)
        tlist = np.append(tlist, np.inf) if self.study.times.infinity else tlist
        keys = dict(schema.validated(type(self.system), dict(self.system) | point, "sweep"))
        angles = keys.pop("theta_degrees"), keys.pop("phi_degrees")
        keys |= {"field": _field(keys["field"], *angles, direction), "time_unit": self.time_unit}
        if isinstance(self.system, schema.RadicalPair):
            return self._radical_pair(keys, bath, tlist)
        pulses, sequence, curve = map(keys.pop, ("pulses", "sequence", "echo_curve"))
        keys |= {x: self._sources.nuclei(keys[x], bath) for x in ("nuclei", "centre_nuclei")}
        spin = CentralSpin(g=self._sources.g_tensor(keys.pop("g")), **keys)
        pulsed = getattr(spin, sequence)
        model = pulsed(pulses, None if curve else stop) if pulses else spin.free_decay()
        return Setup(model, spin.state, tlist, spin.e_ops)

    def _radical_pair(self, keys: dict[str, Any], bath: int, tlist: np.ndarray) -> Setup:
        born, yields = keys.pop("born"), keys.pop("yields")
        keys |= {x: self._sources.nuclei(keys[x], bath) for x in ("first", "second")}
        keys |= {x: self._sources.g_tensor(keys[x]) for x in ("first_g", "second_g")}
        pair = RadicalPair(rf_phase=math.radians(keys.pop("rf_phase_degrees")), **keys)
        e_ops = pair.e_ops | (pair.yields if yields else {})
        if "singlet_rate" in self.axes:  # which may be 0 at one point
            e_ops["singlet_yield"] = pair.yields["singlet_yield"]
        return Setup(pair.model, getattr(pair, born), tlist, e_ops)

    def method(self, section: dict[str, Any]) -> Method:
        settings = dict(section)
        if "dt" in settings:
            settings["dt"] = _number_in(self.time_unit, settings["dt"], units.TIME, "dt")
        if "levels" in settings:
            settings["levels"] = list(map(self.method, settings["levels"]))
        return REGISTRY[settings.pop("name")](**settings)

    def keywords(self) -> dict[str, Any]:
        """The keywords that `solve`, `compare` and the sweeps all take."""
        solve = self.study.solve
        keywords = solve.model_dump(include={"ntraj", "seed", "dtype"})
        if solve.bath_spins:  # a sweep refuses the keyword itself
            keywords["bath_spins"] = True
        return keywords | {"timeout": solve.timeout_seconds}

    def _check_average(self, average: schema.Average) -> None:
        entries = [y for _, x in self.system if isinstance(x, list) for y in x]
        if average.baths and not any(isinstance(x, schema.LatticeNuclei) for x in entries):
            raise ValueError("average: baths needs nuclei that are drawn on a lattice.")
        if average.baths:
            return
        if fixed := sorted(self._keys & _ANGLES):
            raise ValueError(f"average: a powder has all directions, so drop {fixed[0]}.")
        if "rf_field" in self._keys:
            raise ValueError(
                "average: with rf_field, a powder needs a third angle, which a study lacks."
            )

    def _add_axis(self, key: str, values: Any) -> None:
        known = [x for x in _SWEPT if x in (*type(self.system).model_fields, "stop")]
        if key not in known:
            raise ValueError(f"sweep: {schema.unknown('key', key, known)}")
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
        if (kind := _SWEPT[key]) is not None:
            unit = self.axis_units[key] = units.split(values[-1], kind, name)[1]
            values = [_number_in(unit, x, kind, name) for x in values]
            self._keep_direction(key, kind)
        elif not all(type(x) in (int, float) and abs(x) < 1e100 for x in values):
            raise ValueError(f"{name} must hold plain numbers.")
        if span is not None:
            values = np.linspace(values[0], values[1], span.points).tolist()
        self.axes[key] = [int(x) if key == "pulses" and x == int(x) else x for x in values]

    def _keep_direction(self, key: str, kind: units.Kind) -> None:
        """A sweep has sizes alone, where the system's own value may have several numbers."""
        if not isinstance(value := getattr(self.system, key, None), str | list):
            return
        try:
            numbers = units.split(value, kind, key)[0]
        except (TypeError, ValueError):  # as for one quantity for each radical
            numbers = np.zeros(len(value) if isinstance(value, list) else ())
        if kind is units.FIELD and numbers.shape == (3,):
            powder = self.study.average and self.study.average.baths is None
            turned = powder or self._keys & _ANGLES
            along_z = not numbers[:2].any() and numbers[2] > 0  # as one number is
            if numbers.any() and not (key == "field" and (turned or along_z)):
                self._directions[key] = numbers / np.linalg.norm(numbers)
        elif numbers.size > 1:
            warnings.warn(
                f"sweep.{key} puts one number in place of the {numbers.size} that {key} has.",
                stacklevel=1,
            )


def _number_in(unit: str, quantity: Any, kind: units.Kind, name: str) -> float:
    """Rounded, so that "100 ns" is 100 again after its way through SI."""
    return float(f"{units.scalar(quantity, kind, name) / kind.units[unit]:.14g}")


def _field(field: Any, theta: float | None, phi: float | None, direction: np.ndarray | None) -> Any:
    if theta is None and phi is None and direction is None:
        return field
    if (size := units.to_si(field, units.FIELD, "field")).ndim:
        raise ValueError("With theta_degrees, phi_degrees or a powder, field must be one number.")
    if direction is not None:
        return (size or _NO_FIELD) * direction, "T"
    theta, phi = np.radians([theta or 0, phi or 0])
    axis = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    return size * np.array(axis), "T"
