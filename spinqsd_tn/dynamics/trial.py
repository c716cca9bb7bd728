"""Setting two ways to make one call on a GPU against each other."""

import math
import time
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from spinqsd_tn.kernels.trees import leaves_of

# Where two columns weigh the same to round-off, a truncation may keep either. So this share of the
# runs may differ by more than round-off, up to this much.
_TIED_SHARE, _TIED_GAP = 0.02, 0.02
_TIMED = 2  # calls, of which the faster counts: one may meet a pause of the host


def agree(found: Any, expected: Any) -> bool:
    """To half their digits. Both are trees of tensors (B or 1, ...)."""
    pairs = list(zip(leaves_of(found), leaves_of(expected), strict=True))
    if any((new.shape, new.dtype) != (old.shape, old.dtype) for new, old in pairs):
        return False
    gaps = reduce(torch.maximum, (_gaps(*pair) for pair in pairs)).cpu()
    beyond = int((gaps > torch.finfo(gaps.dtype).eps ** 0.5).sum())
    tied = min(math.ceil(_TIED_SHARE * len(gaps)), len(gaps) - 1)
    return beyond <= tied and float(gaps.max()) <= _TIED_GAP


def seconds(work: Callable[[], Any], device: torch.device) -> float:
    """It waits for its own stream alone, since another thread may be capturing."""
    stream, taken = torch.cuda.current_stream(device), []
    stream.synchronize()
    for _ in range(_TIMED):
        began = time.perf_counter()
        work()
        stream.synchronize()
        taken.append(time.perf_counter() - began)
    return min(taken)


def _gaps(new: Tensor, old: Tensor) -> Tensor:
    """The largest in each run. Where neither is finite, there is none."""
    relative = ((new - old).abs() / (1 + old.abs())).nan_to_num(torch.inf)
    gaps = torch.where(new.isfinite() | old.isfinite(), relative, 0)
    return gaps.reshape(len(old), -1).amax(1)
