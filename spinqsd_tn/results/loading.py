"""Opening the file of a result or of a comparison."""

import os
from typing import Any

from spinqsd_tn.results import files, result_file
from spinqsd_tn.results.comparison import storage
from spinqsd_tn.results.comparison.comparison import Comparison
from spinqsd_tn.results.result import Result


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved `Result` or `Comparison`, from this release or any earlier one.

    A checkpoint opens as the `Result` of its finished trajectories. For a sweep or an average,
    use `xarray.load_dataset`.

    Raises:
        ValueError: If the file is damaged, or comes from a later release.
    """
    data = files.read_dataset(path)
    if result_file.COMPARISON in data.attrs:
        return Comparison(*storage.read(path))
    return Result(*result_file.contents_of(data, path)[:3])
