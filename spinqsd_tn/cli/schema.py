"""The study file: TOML, validated, with nothing evaluated. `docs/command.md` lists the keys."""

import difflib
import tomllib
from collections.abc import Sequence
from dataclasses import MISSING, fields
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_type_hints

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    model_validator,
)

from spinqsd_tn.methods.base import Method, listed, setting_names
from spinqsd_tn.model.checks import MAX_SPINS, MAX_TIMES
from spinqsd_tn.systems.readers.text import read_text

FORMAT = 1
Quantity = Any  # checked where its unit is known


class Section(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(unknown("key", key, list(cls.model_fields)))
        return data


def unknown(what: str, name: str, known: list[str]) -> str:
    lowered = {entry.lower(): entry for entry in known}
    near = difflib.get_close_matches(name[:80].lower(), lowered, 1)
    hint = f"Did you mean {lowered[near[0]]!r}?" if near else f"Known are {', '.join(known)}."
    return f"unknown {what} {name!r:.80}. {hint}"


class Isotope(Section):
    name: str
    j: float
    gamma: Quantity
    quadrupole_moment: Quantity = 0


def _table_as(section: type[Section], otherwise: type[Section] | None, key: str = "") -> Any:
    """Validate a table as `section` if it has `key`. A union would report each member's errors."""

    def chosen(value: Any) -> Any:
        if isinstance(value, dict):
            kind = section if otherwise is None or key in value else otherwise
            return kind.model_validate(value)
        if isinstance(value, Section) or (otherwise is None and isinstance(value, str | None)):
            return value
        raise ValueError(f"it should be a string or a table, not {value!r:.80}.")

    return BeforeValidator(chosen)


class Nuclei(Section):
    """A file, or one kind of nucleus."""

    file: str | None = None
    select: list[str] | None = None
    unit: str | None = None
    isotope: Annotated[str | Isotope | None, _table_as(Isotope, None)] = None
    columns: list[str] | None = None
    hyperfine: Quantity = None
    position: Quantity = None
    quadrupole: Quantity = None
    count: int = Field(1, ge=0, le=MAX_SPINS)
    name: str = ""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        keys = self.model_fields_set
        if ("file" in keys) == bool(keys & {"hyperfine", "position"}):
            raise ValueError("give one of file, lattice, and hyperfine or position.")
        if stray := keys & (
            {"count", "name", "quadrupole"} if "file" in keys else {"select", "unit", "columns"}
        ):
            raise ValueError(
                f"{stray.pop()} has no meaning {'with' if self.file else 'without'} a file."
            )
        if "file" not in keys and self.isotope is None:
            raise ValueError("isotope is missing.")
        if "file" in keys and isinstance(self.isotope, Isotope):
            raise ValueError("with a file, isotope must be a name.")
        return self


class LatticeNuclei(Section):
    """Nuclei on a lattice."""

    lattice: Quantity
    sites: dict[str, Any] | None = None
    axis: list[float] | None = None
    centre: list[float] = [0, 0, 0]
    donor: str | None = None
    radius: Quantity
    nearest: Quantity = 0
    abundance: Any = None
    seed: int = Field(0, ge=0)


def _as_entries(value: Any) -> Any:
    entries = value if isinstance(value, list) else [value]
    return [{"file": entry} if isinstance(entry, str) else entry for entry in entries]


Entry = Annotated[Nuclei | LatticeNuclei, _table_as(LatticeNuclei, Nuclei, "lattice")]
Bath = Annotated[list[Entry], BeforeValidator(_as_entries)]


class System(Section):
    field: Quantity
    theta_degrees: float | None = None
    phi_degrees: float | None = None
    quadrupole: bool | None = None


class RadicalPair(System):
    first: Bath = []
    second: Bath = []
    exchange: Quantity = 0
    dipolar: Quantity = 0
    singlet_rate: Quantity = 0
    triplet_rate: Quantity = 0
    escape_rate: Quantity = 0
    first_g: Quantity = None
    second_g: Quantity = None
    random_field_rate: Quantity = 0
    singlet_triplet_dephasing: Quantity = 0
    t1: Quantity = None
    t2: Quantity = None
    rf_field: Quantity = None
    rf_frequency: Quantity = None
    rf_phase_degrees: float = 0
    isotropic: bool | None = None
    nuclear_zeeman: bool = True
    born: Literal["singlet", "triplet"] = "singlet"
    yields: bool = False


class CentralSpin(System):
    nuclei: Bath
    spin: float = 0.5
    zero_field_splitting: Quantity = 0
    strain: Quantity = 0
    g: Quantity = None
    centre_nuclei: Bath = []
    transition: list[int] | None = None
    levels: list[float] | None = None
    secular: bool | None = None
    nuclear_dipolar: Quantity = None
    mediated: bool | None = None
    pulses: int = Field(0, ge=0, le=1_000_000)
    sequence: Literal["cpmg", "xy"] = "cpmg"
    echo_curve: bool = False


class Average(Section):
    baths: int | None = Field(None, ge=2)
    powder: bool = False
    powder_degree: int | None = Field(None, ge=9, le=149)
    hemisphere: bool = False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.baths is not None) == (self.powder or self.powder_degree is not None):
            raise ValueError("give either baths, or powder = true or powder_degree.")
        if self.hemisphere and self.baths:
            raise ValueError("hemisphere has no meaning with baths.")
        return self


class Times(Section):
    stop: Quantity
    points: int = Field(101, ge=2, le=MAX_TIMES)
    infinity: bool = False


class _Named(BaseModel):
    model_config = ConfigDict(strict=True)
    name: str


def _method(value: Any) -> dict[str, Any]:
    """The name and the settings that were given, checked against the method's own fields."""
    data = {"name": value} if isinstance(value, str) else value
    name, methods = _Named.model_validate(data).name, listed()
    if name not in methods:
        raise ValueError(unknown("method", name, list(methods)))
    settings = setting_names(methods[name])
    if stray := [key for key in data if key not in ("name", *settings)]:
        if any(stray[0] in setting_names(kind) for kind in methods.values()):
            raise ValueError(f"{name} has no setting {stray[0]!r}.")
        raise ValueError(unknown("key", stray[0], ["name", *settings]))
    return _settings(methods[name]).model_validate(data).model_dump(exclude_unset=True)


@cache
def _settings(kind: type[Method]) -> type[Section]:
    lists = {Sequence[Method]: list[NamedMethod], Sequence[float] | None: list[float]}
    types = {name: lists.get(x, x) for name, x in get_type_hints(kind).items()} | {"dt": Quantity}
    needed = {x.name: ... for x in fields(kind) if x.default is MISSING}
    keys: dict[str, Any] = {name: (types[name], needed.get(name)) for name in setting_names(kind)}
    return create_model(kind.__name__, __base__=Section, name=(str, ...), **keys)


NamedMethod = Annotated[dict[str, Any], BeforeValidator(_method)]


class Solve(Section):
    method: NamedMethod | None = None
    tol: float | None = None
    ntraj: int | None = None
    seed: int | None = None
    dtype: str = "complex128"
    bath_spins: bool = False
    timeout_seconds: float | None = None


class Span(Section):
    start: Quantity
    stop: Quantity
    points: int = Field(ge=1)


class Study(Section):
    format: int = FORMAT
    radical_pair: RadicalPair | None = None
    central_spin: CentralSpin | None = None
    times: Times
    solve: Solve = Field(default_factory=lambda: Solve())
    compare: list[NamedMethod] = []
    sweep: dict[str, Any] = {}
    average: Average | None = None

    @model_validator(mode="after")
    def _one_system(self) -> Self:
        if (self.radical_pair is None) == (self.central_spin is None):
            raise ValueError("give one of [radical_pair] and [central_spin].")
        return self


def load(path: Path) -> Study:
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise ValueError("its brackets are nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"this is not valid TOML: {error}.") from None
    if data.get("format", FORMAT) != FORMAT:
        raise ValueError(f"it has format {data['format']!r}; this version reads format {FORMAT}.")
    return validated(Study, data)


def validated(section: type[Section], data: Any, place: str = "") -> Any:
    """The section, or the first of pydantic's errors as one sentence."""
    try:
        return section.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        where = place + "".join(f"[{x}]" if isinstance(x, int) else f".{x}" for x in first["loc"])
        text = first["msg"].removeprefix("Value error, ")
        if first["type"] == "missing":
            text = "it is missing."
        elif first["type"] != "value_error":
            wanted = text.split(" or instance")[0].replace("Input", "it")
            text = f"{wanted}, not {first['input']!r:.80}."
        raise ValueError(f"{where.lstrip('.')}: {text}" if where else text) from None
