"""Several problems in one call, with one seed, one timeout and one folder of checkpoints."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import files, pairs
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.cautions import TimeoutCaution
from spinqsd_tn.run.driver import Outcome
from spinqsd_tn.run.options import Options
from spinqsd_tn.studies.small_points import SmallPoint, together
from spinqsd_tn.studies.solve import prepare
from spinqsd_tn.tolerance.estimate import DEFAULT_TOL

_WARNINGS_SHOWN = 3  # the rest are only counted, since the points tend to give the same ones


class PointValues(NamedTuple):
    """What a study reports of one result, for K observables and T times."""

    expect: np.ndarray  # (K, T), real if all observables are
    stderr: np.ndarray  # (K, T)
    error: np.ndarray | None  # (K, T)
    unreacted: np.ndarray  # (T,)

    @classmethod
    def of(cls, result: Result) -> Self:
        mean, stderr = pairs.values(result)
        error = None if result._accuracy is None else result._accuracy.error
        return cls(result._typed(mean), stderr, error, result.states.trace(0, 1, 2).real)


class PointSolver:
    """Solves the points of a study with the keywords of `solve`, and collects their warnings."""

    def __init__(
        self,
        caller: str,
        method: Method | None,
        tol: float | None,
        ntraj: int | range | None,
        keywords: dict[str, Any],
    ) -> None:
        others = {name: x for name, x in keywords.items() if name != "checkpoint"}
        self.options = Options.among(others, caller, without=("keep_runs", "bath_spins"))
        self._method, self._tol, self._ntraj = method, tol, ntraj
        self._folder = keywords.get("checkpoint")  # made only once the problems are checked
        self.warnings: list[str] = []
        self.timed_out = False

    @property
    def attributes(self) -> dict[str, Any]:
        """For the study's dataset."""
        return {"seed": str(self.options.seed), "timed_out": int(self.timed_out)}

    def first_warnings(self) -> list[str]:
        if (others := len(self.warnings) - _WARNINGS_SHOWN) <= 0:
            return self.warnings
        return [*self.warnings[:_WARNINGS_SHOWN], f"There are {others} more warnings."]

    def solve(
        self, problems: list[Problem], labels: Iterable[str], paired: bool, subfolder: str = ""
    ) -> Iterator[Result]:
        """Each problem's result. Its label opens its warnings.

        A `paired` result keeps the trajectories that `pairs.difference` needs.
        """
        folder = None
        if self._folder is not None:
            folder = self._open(self._open(Path(self._folder).expanduser()) / subfolder)
        outcomes = self._outcomes(problems, folder, paired)
        for label, (result, warnings) in zip(labels, outcomes, strict=True):
            self.warnings += [f"{label}: {warning}" for warning in warnings]
            self.timed_out |= any(isinstance(warning, TimeoutCaution) for warning in warnings)
            yield result

    def _open(self, folder: Path) -> Path:
        """Make a folder of checkpoints. Its file `seed` serves a later call that gives none."""
        with contextlib.suppress(OSError):  # reported by the check below
            folder.mkdir(exist_ok=True)
        path = files.check_storable(folder / "seed", "checkpoint")
        if not path.exists():
            files.write_bytes(path, str(self.options.seed).encode())
        seed = self.options.seed if self.options.seed_given else int(path.read_text())
        self.options = replace(self.options, seed=seed, seed_given=True, thrifty=True)
        return path.parent

    def _outcomes(
        self, problems: list[Problem], folder: Path | None, paired: bool
    ) -> Iterator[Outcome]:
        """A bad point is refused before the work on any. Small points are solved in batches."""
        method, deadline = self._method, self.options.deadline

        def work(k: int, deadline: float) -> Callable[[], Outcome]:
            path = folder and folder / f"point{k}.nc"
            options = replace(self.options, checkpoint=path, deadline=deadline)
            return prepare(problems[k], method, self._tol, self._ntraj, options, paired)

        work(0, deadline)  # checks the arguments
        tol, small = DEFAULT_TOL if method is None and self._tol is None else self._tol, []
        for k, problem in enumerate(problems):
            stored = folder is not None and (folder / f"point{k}.nc").exists()
            small.append(None if stored else SmallPoint.of(problem, method, tol, self.options))
            if small[k] is None and k:
                work(k, deadline)
        done, large_left = 0, small.count(None)
        while done < len(problems):
            seconds = deadline - time.time()
            if small[done] is not None and seconds > 0:
                outcomes = list(together(small, done))
            else:
                outcomes = [work(done, time.time() + seconds / max(large_left, 1))()]
                large_left -= small[done] is None
            done += len(outcomes)
            yield from outcomes
