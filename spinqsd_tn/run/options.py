"""The keywords that say how a run is carried out, checked."""

import inspect
import logging
import os
import re
import secrets
import sys
import time
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.files import check_storable
from spinqsd_tn.results.spans import Spans

EVERYTHING = frozenset({"expect", "states", "labels", "initial_spins"})
_ARCHITECTURE = re.compile(r"(sm|compute)_(\d+)(\d)([af]?)")


@dataclass(frozen=True)
class Options:
    seed: int
    seed_given: bool
    keep: frozenset[str]  # the quantities that are kept for each trajectory
    bath_spins: bool
    devices: tuple[str, ...]
    dtype: str
    batch_size: int | None
    executor: Executor | None
    checkpoint: Path | None
    deadline: float  # on the clock of `time.time`, which workers share
    progress: bool
    thrifty: bool = False  # one run of many: not saved if it took less time than saving would
    halved: bool = False  # every step is taken in two, to judge its error
    gives_up: bool = False  # as soon as it is clear that a batch cannot end before the deadline
    pace: float | None = None  # the seconds that a unit of cost took in an earlier run

    @classmethod
    def parse(
        cls,
        *,
        seed: int | None = None,
        keep_runs: bool = False,
        bath_spins: bool = False,
        device: Any = "auto",
        dtype: Any = "complex128",
        batch_size: int | None = None,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        timeout: float | None = None,
        progress: bool | None = None,
    ) -> Self:
        if seed is not None and checks.whole_number(seed, "seed", 0) >= 2**64:
            raise ValueError(f"seed must be below 2**64, not {seed}.")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "For Dask, pass client.get_executor()."
            )
        listed = device if isinstance(device, list | tuple) else [device]
        if not listed or (len(listed) > 1 and executor is not None):
            raise ValueError("device must be one device, or without an executor a list of them.")
        name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
        seconds = np.inf if timeout is None else checks.positive_number(timeout, "timeout")
        return cls(
            secrets.randbits(48) if seed is None else int(seed),
            seed is not None,
            EVERYTHING if checks.flag(keep_runs, "keep_runs") else frozenset(),
            checks.flag(bath_spins, "bath_spins"),
            # An executor's workers may have devices that this machine lacks.
            tuple(_device(entry, executor is None) for entry in listed),
            checks.one_of(name, "dtype", ("complex128", "complex64")),
            None if batch_size is None else checks.whole_number(batch_size, "batch_size"),
            executor,
            None if checkpoint is None else check_storable(checkpoint, "checkpoint"),
            time.time() + seconds,
            _watched() if progress is None else checks.flag(progress, "progress"),
        )

    def pairable(self, problem: Problem) -> Self:
        """These options, keeping the trajectories that `pairs.difference` needs."""
        keep = self.keep | {"expect" if problem.observables else "states"}
        return replace(self, keep=keep | {"states"} if problem.observables.functions else keep)

    @classmethod
    def among(cls, keywords: dict[str, Any], caller: str, without: tuple[str, ...]) -> Self:
        """`parse`, for a study that takes the keywords of `solve`, `without` some."""
        for name in keywords:
            if name in without or name not in inspect.signature(cls.parse).parameters:
                raise TypeError(f"{caller} takes no argument {name!r}.")
        return cls.parse(**keywords)


def _watched() -> bool:
    """Whether someone would see a progress bar, and there is a package to draw it."""
    return (sys.stderr.isatty() or "ipykernel" in sys.modules) and bool(find_spec("tqdm"))


def trajectory_numbers(ntraj: int | range | None, options: Options) -> Spans | None:
    if ntraj is None:
        return None
    if not isinstance(ntraj, range):
        ntraj = range(checks.whole_number(ntraj, "ntraj"))
    elif not options.seed_given:
        raise ValueError("A range as ntraj is a shard of a larger run, so it needs a seed.")
    if not ntraj or min(ntraj[0], ntraj[-1]) < 0 or max(ntraj[0], ntraj[-1]) >= 2**62:
        raise ValueError(f"ntraj must hold one number or more, from 0 to 2**62, not {ntraj}.")
    return Spans.of(ntraj)


def find_device(name: str) -> torch.device:
    """The device of this name on this machine."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() and _is_usable() else "cpu")
    device, count = torch.device(name), torch.cuda.device_count()
    if device.type == "cuda" and (device.index or 0) >= count:
        raise ValueError(f"device={name!r} is absent: PyTorch sees {count} GPUs. Try 'cpu'.")
    if device.type == "cuda" and (reason := _lacking_code(device)):
        raise ValueError(f"device={name!r} cannot be used: {reason}, or try 'cpu'.")
    return device


@cache
def _is_usable() -> bool:
    if reason := _lacking_code(torch.device("cuda")):
        logging.getLogger("spinqsd_tn").warning("spinqsd_tn: using the CPU, since %s.", reason)
    return not reason


def _lacking_code(device: torch.device) -> str | None:
    """Why PyTorch has no code for this GPU, or None if it has.

    Machine code runs on later GPUs of its generation, and PTX, "compute", on all later ones.
    """
    built = [x for name in torch.cuda.get_arch_list() if (x := _ARCHITECTURE.fullmatch(name))]
    gpu = torch.cuda.get_device_capability(device)
    for kind, major, minor, special in (x.groups() for x in built):
        earlier, same = (int(major), int(minor)) <= gpu, (int(major), int(minor)) == gpu
        if same or (earlier and special != "a" and (kind == "compute" or int(major) == gpu[0])):
            return None
    if not built:  # as with ROCm
        return None
    return (
        f"this PyTorch has no code for a GPU of sm_{gpu[0]}{gpu[1]}, only for "
        f"{', '.join(x.string for x in built)}. Install a build that has"
    )


def _device(value: Any, here: bool) -> str:
    name = str(value)
    kind, colon, index = name.partition(":")
    if name != "auto" and (kind not in ("cpu", "cuda") or (colon and not index.isdecimal())):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or like 'cuda:1', not {value!r}.")
    return str(find_device(name)) if here else name
