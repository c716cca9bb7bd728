"""How much memory a device has free."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import torch

from spinqsd_tn.kernels.backend import free_on_gpu

_USABLE = 0.8  # the rest is left for fragmentation, and for other processes to grow
# The folder of a control group, the files of its limit and its use, and the prefix of its counts.
_CGROUP_V1 = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
_CGROUP_V2 = "", "memory.max", "memory.current", ""


def available(device: torch.device, here: bool = True) -> float:
    """The bytes that may be used, within the limits of the process and of its container.

    Asking what a GPU has free creates a context on it. So a GPU not used `here` counts as empty.
    """
    if device.type == "cpu":
        return _USABLE * max(min([*_left_to_the_process(), *_left_in_cgroups()]), 0)
    if here:
        return _USABLE * free_on_gpu(device)
    return _USABLE * torch.cuda.get_device_properties(device).total_memory


def _left_to_the_process() -> Iterator[int]:
    """On the machine, and under each `ulimit`."""
    try:
        import psutil
    except ImportError:  # a bare GPU image counts as empty
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return
    yield psutil.virtual_memory().available
    if hasattr(process := psutil.Process(), "rlimit"):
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
        mount, limit, usage, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        group = Path(path.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / x for x in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                left = int((folder / limit).read_text())
                with contextlib.suppress(OSError):
                    left -= int((folder / usage).read_text())
                    stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    left += int(stat.get(f"{prefix}active_file", 0))
                    left += int(stat.get(f"{prefix}inactive_file", 0))
                yield left
