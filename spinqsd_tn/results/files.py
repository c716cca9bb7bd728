"""Writing files so that a kill or a full disk leaves the old one, and reading them back."""

import contextlib
import os
import secrets
import threading
import time
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray

PathLike = str | os.PathLike[str]

_PAUSES = (0.01, 0.03, 0.1, 0.3, 1, 2)  # seconds: a reader gets 3 s in all to close a file
_LIBRARY = threading.Lock()  # netCDF's C library is not thread-safe


def check_writable(path: PathLike, argument: str) -> Path:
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


def check_storable(path: PathLike, argument: str) -> Path:
    """`check_writable`, for a netCDF file."""
    check_packages()
    return check_writable(path, argument)


def check_packages() -> None:
    for name in "xarray", "netCDF4":
        if find_spec(name) is None:
            message = f"Result files and checkpoints need the package {name}: pip install {name}."
            raise ModuleNotFoundError(message, name=name)


def write_bytes(path: PathLike, data: bytes | memoryview) -> None:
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
    """Windows refuses while a reader or a virus scanner has the target open, so this waits."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def write_dataset(
    path: PathLike, data: "xarray.Dataset", groups: "Mapping[str, xarray.Dataset] | None" = None
) -> None:
    """Not by `to_netcdf`: beside a Dask client, that asks the scheduler for a lock, and fails."""
    check_packages()
    import netCDF4
    from xarray.backends import NetCDF4DataStore

    with _LIBRARY:
        file = netCDF4.Dataset("new", "w", memory=0)  # HDF5 does not recover from a full disk
        try:
            data.dump_to_store(NetCDF4DataStore(file, mode="w"))
            for name, group in (groups or {}).items():
                group.dump_to_store(NetCDF4DataStore(file, group=name, mode="w"))
        finally:
            content = file.close()
    write_bytes(path, content)


def read_dataset(path: PathLike, group: str | None = None) -> "xarray.Dataset":
    """The values as they are stored, which `xarray.decode_cf` turns into what xarray would load."""
    check_packages()
    import xarray

    content = Path(path).expanduser().read_bytes()  # or HDF5 would ask for a file lock
    with _LIBRARY, damage_of(path):
        return xarray.load_dataset(content, engine="netcdf4", decode_cf=False, group=group)


@contextlib.contextmanager
def damage_of(path: PathLike) -> Iterator[None]:
    """Report any failure inside as damage to this file."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # HDF5 and its wrappers report damage in many ways
        raise ValueError(f"{path} is damaged, or is no result of spinqsd_tn.") from error


def _temporary(target: Path) -> Path:
    """The name is cut short, since file systems allow only 255 bytes."""
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
