"""The file of a result or a checkpoint: netCDF-4, with no pickles. See `docs/results.md`."""

import hashlib
import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spinqsd_tn._version import __version__
from spinqsd_tn.results import files, migration, settings
from spinqsd_tn.results.accuracy import PARTS, Accuracy
from spinqsd_tn.results.migration import FORMAT
from spinqsd_tn.results.record import INPUTS, Record
from spinqsd_tn.results.sampling import Prior
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.results.tally import AXES, Moments, Tally

if TYPE_CHECKING:
    import xarray

COMPARISON = "comparison_format_version"  # the attribute that marks the file of a comparison


class Contents(NamedTuple):
    record: Record
    tally: Tally
    accuracy: Accuracy | None = None
    in_flight: dict[str, np.ndarray] | None = None  # unfinished batches, which can be recomputed


def write(path: files.PathLike, contents: Contents) -> None:
    files.check_packages()
    files.write_dataset(path, encode(contents))


def read_checkpoint(path: Path | None) -> Contents | None:
    """None if there is no file, or if it holds nothing but another version's unfinished work."""
    if path is None or not path.exists():
        return None
    data = files.read_dataset(path)
    contents = contents_of(data, path)
    return contents if contents.tally.numbers or migration.is_current(data) else None


def contents_of(data: "xarray.Dataset", path: files.PathLike) -> Contents:
    """Decode a dataset that was read from `path`, or say why it is no result."""
    if COMPARISON in data.attrs:
        raise ValueError(f"{path} holds a comparison, not one result. Choose another path.")
    if "format_version" not in data.attrs and "observable" in data.dims and "expect" in data:
        raise ValueError(
            f"{path} holds a dataset, such as a sweep or an average, and not one result. Open it "
            "with xarray.load_dataset."
        )
    writer = f"from spinqsd_tn {data.attrs.get('package_version')}. This is {__version__}"
    with files.damage_of(path):
        version = int(data.attrs["format_version"])
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, {writer}, which reads formats up to {FORMAT}: "
            "upgrade it."
        )
    with files.damage_of(path):
        if data.attrs["checksum"] != _checksum(data):
            raise ValueError("The checksum does not match.")
        unknown = settings.unknown_part(json.loads(data.attrs["settings"])["method"])
        if unknown is None:
            return _decode(migration.upgraded(data))
    raise ValueError(
        f"{path} holds {unknown}, {writer}, which does not know that. Upgrade it, or first import "
        "the module that defines the method."
    )


def encode(contents: Contents) -> "xarray.Dataset":
    import xarray

    record, tally, accuracy, _ = contents
    description = {
        "method": settings.to_json(record.method),
        "seed": record.seed,
        "sampled": record.sampled,
        "dtype": record.dtype,
        "keep": sorted(record.keep),
        "bath_spins": record.bath_spins,
        "names": record.names,
        "time_unit": record.time_unit,
        "counts": {name: moments.count for name, moments in tally.moments.items()},
        "tol": accuracy.tol if accuracy and accuracy.has_tol else None,
        "unchecked": accuracy and accuracy.unchecked,
    }
    variables = _arrays(contents)
    for name, (axes, values) in variables.items():
        if np.iscomplexobj(values):  # which netCDF has no type for
            variables[name] = (*axes, "part"), np.stack([values.real, values.imag], -1)
    labels = np.array([_label(key) for key in record.observables.keys], str)
    coordinates = {"part": ["real", "imag"], "source": list(PARTS), "observable": labels}
    data = xarray.Dataset(variables, coordinates).assign_attrs(
        format_version=FORMAT, package_version=__version__, settings=json.dumps(description)
    )
    return data.assign_attrs(checksum=_checksum(data))


def _arrays(contents: Contents) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Each variable's axes and values."""
    record, tally, accuracy, in_flight = contents
    arrays = {name: (INPUTS[name].axes, values) for name, values in record.inputs.items()}
    arrays["trajectories"] = ("span", "end"), np.array(tally.numbers.intervals, int).reshape(-1, 2)
    for name, moments in tally.moments.items():
        arrays[name] = tally.axes[name], moments.mean
        arrays[f"{name}_squares"] = tally.axes[name], moments.squares
    expect = tally.moments["expect"]
    arrays["stderr"] = AXES["expect"], expect.stderr if record.sampled else expect.squares
    for name, values in tally.trajectories.items():
        arrays[f"runs_{name}"] = ("run", *AXES[name]), values
    if tally.bond is not None:
        arrays["bond"] = AXES["bond"], tally.bond
    if accuracy is not None:
        rows = "observable" if len(record.observables) else "entry"
        arrays["error_budget"] = ("source", rows, "time"), accuracy.budget
        if accuracy.prior is not None:
            arrays["sampling_prior"] = ("prior", rows, "time"), np.array(accuracy.prior)
    if in_flight:
        packed = io.BytesIO()
        np.savez(packed, allow_pickle=False, **in_flight)
        arrays["in_flight"] = ("byte",), np.frombuffer(packed.getbuffer(), np.uint8)
    return arrays


def _decode(data: "xarray.Dataset") -> Contents:
    def array(name: str) -> np.ndarray:
        values = np.ascontiguousarray(data[name].to_numpy())
        return values.view(complex)[..., 0] if "part" in data[name].dims else values

    description = json.loads(data.attrs["settings"])
    names, counts = description["names"], description["counts"]
    record = Record(
        {name: array(name) for name in INPUTS if name in data},
        None if names is None else tuple(names),
        settings.from_json(description["method"]),
        description["seed"],
        description["sampled"],
        description["dtype"],
        frozenset(description["keep"]),
        description["bath_spins"],
        description["time_unit"],
    )
    kept = {name: array(f"runs_{name}") for name in AXES if f"runs_{name}" in data}
    tally = Tally(
        Spans.joined(map(tuple, array("trajectories").tolist())),
        {name: Moments(n, array(name), array(f"{name}_squares")) for name, n in counts.items()},
        array("bond") if "bond" in data else None,
        (kept,) if kept else (),
        {name: tuple(map(str, data[f"{name}_squares"].dims)) for name in counts},
    )
    accuracy = in_flight = None
    if "error_budget" in data:
        tol, unchecked = description["tol"] or np.inf, tuple(description["unchecked"])
        prior = Prior(*array("sampling_prior")) if "sampling_prior" in data else None
        accuracy = Accuracy(tol, array("error_budget"), unchecked, prior)
    if "in_flight" in data:
        in_flight = dict(np.load(io.BytesIO(array("in_flight").tobytes()), allow_pickle=False))
    return Contents(record, tally, accuracy, in_flight)


def _label(key: Any) -> str:
    """A text that HDF5 can hold. The names themselves are in the attribute `settings`."""
    return str(key).replace("\0", " ").encode(errors="replace").decode()


def _checksum(data: "xarray.Dataset") -> str:
    digest = hashlib.sha256(data.attrs["settings"].encode())
    for name in sorted(map(str, [*data.data_vars, "time"])):
        digest.update(name.encode() + data[name].to_numpy().tobytes())
    return digest.hexdigest()
