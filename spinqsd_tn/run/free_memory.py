"""How much memory a device has free."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import torch

from spinqsd_tn.dynamics.backend import free_on_gpu

_USABLE = 0.8
_CGROUP_V2 = "", "memory.max", "memory.current", ("active_file", "inactive_file")
_CGROUP_V1 = (
    "memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)


def available(device: torch.device, here: bool = True) -> float:
    """The bytes that may be used, within the limits of the process and of its container.

    Asking what a GPU has free takes a context on it. So one not used `here` counts as empty.
    """
    if device.type != "cpu":
        free = (
            free_on_gpu(device) if here else torch.cuda.get_device_properties(device).total_memory
        )
        return _USABLE * free
    return _USABLE * max(min([*_left_to_the_process(), *_left_in_cgroups()], default=math.inf), 0)


def _left_to_the_process() -> Iterator[int]:
    try:
        import psutil
    except ImportError:  # as on a bare GPU image, which is Linux
        with contextlib.suppress(OSError, KeyError):
            rows = map(str.split, Path("/proc/meminfo").read_text().splitlines())
            yield 1024 * int({row[0]: row[1] for row in rows}["MemAvailable:"])
        return
    process = psutil.Process()
    yield psutil.virtual_memory().available
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def _left_in_cgroups(root: Path = Path("/")) -> Iterator[int]:
    """Under each limit of this process's control groups, such as a SLURM job's or a container's.

    Other processes of the group count, but not the files that the kernel would drop from its cache.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, caches = _CGROUP_V1 if controllers else _CGROUP_V2
        group = Path(path.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / x for x in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                left = int((folder / limit).read_text())
                with contextlib.suppress(OSError):
                    left -= int((folder / usage).read_text())
                    stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    left += sum(int(stat.get(name, 0)) for name in caches)
                yield left
