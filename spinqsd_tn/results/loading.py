"""Opening a file of either kind."""

import os
from typing import Any

from spinqsd_tn.results import files
from spinqsd_tn.results.comparison import storage
from spinqsd_tn.results.comparison.comparison import Comparison
from spinqsd_tn.results.result import Result


def load(path: str | os.PathLike[str]) -> Any:
    """The `Result` or `Comparison` that was saved, or the finished runs of a checkpoint."""
    data = files.read_dataset(path)
    if files.COMPARISON in data.attrs:
        return Comparison(*storage.read(path))
    return Result(*files.contents_of(data, path)[:3])
