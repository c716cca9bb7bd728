"""The file format: netCDF-4, with no pickles. `docs/results.md` describes it.

Every release must open the files of all earlier formats. To change the format, raise `FORMAT`,
upgrade older datasets in `read`, and add a file of the new format to the tests.
"""

import contextlib
import hashlib
import io
import json
import os
import secrets
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spinqsd_tn._version import __version__
from spinqsd_tn.results import netcdf
from spinqsd_tn.results.accuracy import PARTS, Accuracy
from spinqsd_tn.results.record import INPUTS, Record
from spinqsd_tn.results.sampling import Prior
from spinqsd_tn.results.settings import described, made, unknown
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.results.tally import AXES, Moments, Tally

if TYPE_CHECKING:
    import xarray

# Format 4 has an error only with a tol. Format 3 has no `RARE_INPUTS`, and format 2 no
# `drive_moments`. Format 1 also lacks the settings `interpolate` and `typical`, whose defaults
# stand for it.
FORMAT = 5
COMPARISON = "comparison_format_version"  # the attribute that marks the file of a comparison
_PATIENCE = (0.01, 0.03, 0.1, 0.3, 1, 2)  # seconds between tries to replace a file


class Contents(NamedTuple):
    record: Record
    tally: Tally
    accuracy: Accuracy | None = None
    in_flight: dict[str, np.ndarray] | None = None  # disposable: it can be recomputed


def check_writable(path: str | os.PathLike[str], argument: str) -> Path:
    """Fail now, not after the work, if `path` cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be a path, not {path!r}.")
    target = Path(path).expanduser().resolve()
    try:
        if target.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        probe = _temporary(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"{argument}: cannot write {path}: {error.strerror}.") from None
    return target


def check_storable(path: str | os.PathLike[str], argument: str) -> Path:
    """`check_writable`, for a netCDF file."""
    _need_netcdf()
    return check_writable(path, argument)


def _need_netcdf() -> None:
    for name in "xarray", "h5py":
        if find_spec(name) is None:
            message = f"Result files and checkpoints need the package {name}: pip install {name}."
            raise ModuleNotFoundError(message, name=name)


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    _need_netcdf()
    write_dataset(path, encode(contents))


def write_dataset(
    path: str | os.PathLike[str],
    data: "xarray.Dataset",
    groups: "dict[str, xarray.Dataset] | None" = None,
) -> None:
    """Not `to_netcdf`: beside a Dask client, that takes a lock on the scheduler, and fails."""
    _need_netcdf()
    write_bytes(path, netcdf.dumps(data, groups or {}))


def write_bytes(path: str | os.PathLike[str], data: bytes | memoryview) -> None:
    """Replace a file atomically."""
    target = Path(path).expanduser().resolve()
    temporary = _temporary(target)
    try:
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        replace_file(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def replace_file(source: Path, target: Path) -> None:
    """On Windows this fails while a reader or a virus scanner has the target open, so it waits."""
    for pause in _PATIENCE:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def read(path: str | os.PathLike[str], group: str | None = None) -> Contents:
    return contents_of(read_dataset(path, group), path)


def read_checkpoint(path: Path | None) -> Contents | None:
    """None if there is no file, or if all that it holds is another version's unfinished work."""
    if path is None or not path.exists():
        return None
    data = read_dataset(path)
    contents = contents_of(data, path)
    return contents if contents.tally.numbers or _is_current(data) else None


def _is_current(data: "xarray.Dataset") -> bool:
    return (data.attrs["format_version"], data.attrs["package_version"]) == (FORMAT, __version__)


def read_dataset(path: str | os.PathLike[str], group: str | None = None) -> "xarray.Dataset":
    _need_netcdf()
    with Path(path).expanduser().open("rb") as file, damage_of(path):
        return netcdf.load(file, group)


@contextlib.contextmanager
def damage_of(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # HDF5 and its wrappers report damage in many ways
        raise ValueError(f"{path} is damaged, or is no result of spinqsd_tn.") from error


def contents_of(data: "xarray.Dataset", path: str | os.PathLike[str]) -> Contents:
    if COMPARISON in data.attrs:
        raise ValueError(f"{path} holds a comparison, not one result. Choose another path.")
    if "format_version" not in data.attrs and "observable" in data.dims and "expect" in data:
        raise ValueError(
            f"{path} holds a dataset, such as a sweep or an average, and not one result. Open it "
            "with xarray.load_dataset."
        )
    with damage_of(path):
        version = int(data.attrs["format_version"])
        if version <= FORMAT:
            if data.attrs["checksum"] != _checksum(data):
                raise ValueError("The checksum does not match.")
            if not (lacking := unknown(json.loads(data.attrs["settings"])["method"])):
                return _decode(data)
    writer = f"from spinqsd_tn {data.attrs.get('package_version')}. This is {__version__}"
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, {writer}, "
            f"which reads formats up to {FORMAT}: upgrade it."
        )
    raise ValueError(
        f"{path} holds {lacking}, {writer}, which does not know that. Upgrade it, or first import "
        "the module that defines the method."
    )


def _temporary(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")


def encode(contents: Contents) -> "xarray.Dataset":
    import xarray

    record, tally, accuracy, in_flight = contents
    arrays = {name: (INPUTS[name][1], values) for name, values in record.inputs.items()}
    arrays["trajectories"] = ("span", "end"), np.array(tally.numbers.intervals, int).reshape(-1, 2)
    for name, moments in tally.moments.items():
        arrays[name] = tally.axes[name], moments.mean
        arrays[f"{name}_squares"] = tally.axes[name], moments.squares
    expect = tally.moments["expect"]
    arrays["stderr"] = AXES["expect"], expect.stderr if record.sampled else expect.squares
    arrays |= {f"runs_{name}": (("run", *AXES[name]), x) for name, x in tally.runs.items()}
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
    settings = {
        "method": described(record.method),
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
    data = xarray.Dataset(
        {
            name: ((*axes, "part"), np.stack([x.real, x.imag], -1))
            if np.iscomplexobj(x)
            else (axes, x)
            for name, (axes, x) in arrays.items()
        },
        {
            "part": ["real", "imag"],
            "source": list(PARTS),
            "observable": np.array([_storable(key) for key in record.observables.keys], str),
        },
        {
            "format_version": FORMAT,
            "package_version": __version__,
            "settings": json.dumps(settings),
        },
    )
    return data.assign_attrs(checksum=_checksum(data))


def _decode(data: "xarray.Dataset") -> Contents:
    def get(name: str) -> np.ndarray:
        values = np.ascontiguousarray(data[name].to_numpy())
        return values.view(complex)[..., 0] if "part" in data[name].dims else values

    settings = json.loads(data.attrs["settings"])
    record = Record(
        {name: get(name) for name in INPUTS if name in data},
        None if settings["names"] is None else tuple(settings["names"]),
        made(settings["method"]),
        settings["seed"],
        settings["sampled"],
        settings["dtype"],
        frozenset(settings["keep"]),
        settings["bath_spins"],
        settings.get("time_unit"),
    )
    runs = {name: get(f"runs_{name}") for name in AXES if f"runs_{name}" in data}
    tally = Tally(
        Spans.joined(map(tuple, get("trajectories").tolist())),
        {k: Moments(n, get(k), get(f"{k}_squares")) for k, n in settings["counts"].items()},
        get("bond") if "bond" in data else None,
        (runs,) if runs else (),
        {k: tuple(str(x) for x in data[k].dims if x != "part") for k in settings["counts"]},
    )
    accuracy = in_flight = None
    if "error_budget" in data:
        unchecked = tuple(settings.get("unchecked", ()))
        prior = Prior(*get("sampling_prior")) if "sampling_prior" in data else None
        accuracy = Accuracy(settings["tol"] or np.inf, get("error_budget"), unchecked, prior)
    if "in_flight" in data and _is_current(data):
        arrays = np.load(io.BytesIO(get("in_flight").tobytes()), allow_pickle=False)
        in_flight = dict(arrays)
    return Contents(record, tally, accuracy, in_flight)


def _storable(key: Any) -> str:
    """A label that HDF5 can hold. The names themselves are in the attribute `settings`."""
    return str(key).replace("\0", " ").encode(errors="replace").decode()


def _checksum(data: "xarray.Dataset") -> str:
    digest = hashlib.sha256(data.attrs["settings"].encode())
    for name in sorted(map(str, [*data.data_vars, "time"])):
        digest.update(name.encode() + data[name].to_numpy().tobytes())
    return digest.hexdigest()
