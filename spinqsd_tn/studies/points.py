"""Several problems in one call, with one seed, one timeout and one folder of checkpoints."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import files
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.options import Options
from spinqsd_tn.studies.small_points import SmallPoint, together
from spinqsd_tn.studies.solve import plan
from spinqsd_tn.tolerance.estimate import DEFAULT_TOL


def options_of(keywords: dict[str, Any], caller: str) -> Options:
    """Without the checkpoint, which is a folder that `in_folder` makes once all else is checked."""
    others = {name: x for name, x in keywords.items() if name != "checkpoint"}
    return Options.among(others, caller, without=("keep_runs", "bath_spins"))


def in_folder(settings: Options, checkpoint: Any) -> Options:
    """Options whose checkpoint is the file of the seed, beside which the points keep theirs."""
    if checkpoint is None:
        return settings
    folder = Path(checkpoint).expanduser()
    with contextlib.suppress(OSError):  # reported by the check below
        folder.mkdir(exist_ok=True)
    path = files.check_storable(folder / "seed", "checkpoint")
    if not path.exists():
        files.write_bytes(path, str(settings.seed).encode())
    seed = settings.seed if settings.seed_given else int(path.read_text())
    return replace(settings, checkpoint=path, seed=seed, seed_given=True, thrifty=True)


def solved(
    problems: list[Problem],
    method: Method | None,
    tol: float | None,
    ntraj: int | range | None,
    settings: Options,
    paired: bool,
) -> Iterator[tuple[Result, list[str]]]:
    """Each point's result and doubts. A bad point is refused before the work on any."""

    def path(k: int) -> Path | None:
        return settings.checkpoint and settings.checkpoint.with_name(f"point{k}.nc")

    def work(k: int, deadline: float) -> Callable[[], tuple[Result, list[str]]]:
        own = replace(settings, checkpoint=path(k), deadline=deadline)
        return plan(problems[k], method, tol, ntraj, own, paired)

    work(0, settings.deadline)  # checks the arguments
    aim, small = DEFAULT_TOL if method is None and tol is None else tol, []
    for k, problem in enumerate(problems):
        stored = (own := path(k)) is not None and own.exists()
        small.append(None if stored else SmallPoint.of(problem, method, aim, settings))
        if small[k] is None and k:
            work(k, settings.deadline)
    done, alone = 0, small.count(None)
    while done < len(problems):
        left = settings.deadline - time.time()
        if small[done] is not None and left > 0:
            found = list(together(small, done))
        else:
            found = [work(done, time.time() + left / max(alone, 1))()]
            alone -= small[done] is None
        done += len(found)
        yield from found


def first_of(doubts: list[str]) -> list[str]:
    return doubts[:3] + [f"There are {len(doubts) - 3} more doubts."] * (len(doubts) > 3)
