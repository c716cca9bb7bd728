"""The file of a comparison: one group for each method's result. `docs/results.md` describes it."""

import hashlib
import json

from spinqsd_tn._version import __version__
from spinqsd_tn.results import files, result_file
from spinqsd_tn.results.comparison.entry import MethodEntry
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.settings import from_json, to_json

FORMAT = 1


def write(path: files.PathLike, entries: list[MethodEntry], keep: frozenset[str]) -> None:
    import xarray

    groups = {f"method{k}": result_file.encode(x.result._contents()) for k, x in enumerate(entries)}
    methods = [
        {"given": to_json(x.given), "seconds": repr(float(x.seconds)), "doubts": x.warnings}
        for x in entries
    ]
    settings = json.dumps({"keep": sorted(keep), "methods": methods})
    attributes = {
        result_file.COMPARISON: FORMAT,
        "package_version": __version__,
        "settings": settings,
        "checksum": _hash(settings),
    }
    files.write_dataset(path, xarray.Dataset(attrs=attributes), groups)


def read(path: files.PathLike) -> tuple[list[MethodEntry], frozenset[str]]:
    """The entries, and the quantities that the user keeps for each trajectory."""
    attributes = files.read_dataset(path).attrs
    if result_file.COMPARISON not in attributes:
        raise ValueError(f"{path} holds no comparison. Choose another path, or delete it.")
    with files.damage_of(path):
        newer = int(attributes[result_file.COMPARISON]) > FORMAT
        if not newer and attributes["checksum"] != _hash(attributes["settings"]):
            raise ValueError("The checksum does not match.")
    if newer:
        raise ValueError(f"{path} is from spinqsd_tn {attributes.get('package_version')}: upgrade.")
    settings, entries = json.loads(attributes["settings"]), []
    for k, method in enumerate(settings["methods"]):
        contents = result_file.contents_of(files.read_dataset(path, f"method{k}"), path)
        result, seconds = Result(*contents[:3]), float(method["seconds"])
        given, warnings = from_json(method["given"]), tuple(method["doubts"])  # the key of format 1
        entries.append(MethodEntry(given, result, seconds, warnings))
    return entries, frozenset(settings["keep"])


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
