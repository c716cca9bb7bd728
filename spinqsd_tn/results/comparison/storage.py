"""The file of a comparison: one group for each method's result. `docs/results.md` describes it."""

import hashlib
import json
import os

from spinqsd_tn._version import __version__
from spinqsd_tn.results import files
from spinqsd_tn.results.comparison.entry import Entry
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.settings import described, made

FORMAT = 1


def write(path: str | os.PathLike[str], entries: list[Entry], keep: frozenset[str]) -> None:
    import xarray

    results = (files.encode(x.result._contents()) for x in entries)
    groups = {f"method{k}": data for k, data in enumerate(results)}
    methods = [
        {"given": described(x.given), "seconds": repr(float(x.seconds)), "doubts": x.doubts}
        for x in entries
    ]
    settings = json.dumps({"keep": sorted(keep), "methods": methods})
    facts = {files.COMPARISON: FORMAT, "package_version": __version__, "settings": settings}
    files.write_dataset(path, xarray.Dataset(attrs=facts | {"checksum": _hash(settings)}), groups)


def read(path: str | os.PathLike[str]) -> tuple[list[Entry], frozenset[str]]:
    """The entries, and the quantities of which the user keeps single runs."""
    facts = files.read_dataset(path).attrs
    if files.COMPARISON not in facts:
        raise ValueError(f"{path} holds no comparison. Choose another path, or delete it.")
    with files.damage_of(path):
        newer = int(facts[files.COMPARISON]) > FORMAT
        if not newer and facts["checksum"] != _hash(facts["settings"]):
            raise ValueError("The checksum does not match.")
    if newer:
        raise ValueError(f"{path} is from spinqsd_tn {facts.get('package_version')}: upgrade.")
    settings, entries = json.loads(facts["settings"]), []
    for k, own in enumerate(settings["methods"]):
        result = Result(*files.read(path, f"method{k}")[:3])
        entries.append(Entry(made(own["given"]), result, float(own["seconds"]), (*own["doubts"],)))
    return entries, frozenset(settings["keep"])


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
