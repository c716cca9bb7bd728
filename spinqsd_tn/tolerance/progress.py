"""The progress bar of a search, with its forecast."""

import math
import time
from typing import Any, Self

from spinqsd_tn.run.driver import BAR_DELAY

_UNITS = ("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)


def duration(seconds: float) -> str:
    unit, size = next((x for x in _UNITS if seconds >= 2 * x[1]), ("seconds", 1))
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


class Progress:
    def __init__(self, shown: bool) -> None:
        self.error, self._began, self._bar = math.inf, time.monotonic(), None
        if shown:
            from tqdm.auto import tqdm

            layout = "{desc} |{bar}| {elapsed}"
            always = {"miniters": 0, "mininterval": 0}
            self._bar = tqdm(total=1, bar_format=layout, delay=BAR_DELAY, leave=False, **always)

    def show(self, seconds_left: float) -> None:
        if self._bar is None:
            return
        elapsed = time.monotonic() - self._began
        error = f"error {self.error:.2g}, " if self.error < math.inf else ""
        self._bar.set_description_str(f"{error}about {duration(seconds_left)} to go", refresh=False)
        self._bar.update(elapsed / (elapsed + seconds_left or 1) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
