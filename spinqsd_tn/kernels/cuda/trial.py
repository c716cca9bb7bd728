"""Checking that two ways to make one call on a GPU agree, and timing them."""

import math
import time
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from spinqsd_tn.kernels.trees import leaves_of

# Where two columns weigh the same to round-off, a truncation may keep either.
_TIED_SHARE = 0.02  # of the trajectories, which may therefore differ by more than round-off
_TIED_GAP = 0.02  # by at most this, since what a truncation drops is small
_TIMED = 2  # calls, of which the faster counts: one may meet a pause of the host


def agree(results: Any, expected: Any) -> bool:
    """Whether two trees of tensors agree to half their digits."""
    return bool(torch.stack([(x <= _round_off(x)).all() for x in _gaps(results, expected)]).all())


def agree_but_for_ties(results: Any, expected: Any) -> bool:
    """The same for trees of tensors (B or 1, ...), of which a few trajectories may differ more."""
    largest = (x.reshape(len(x), -1).amax(1) for x in _gaps(results, expected))
    gaps = reduce(torch.maximum, largest).cpu()
    tied = min(math.ceil(_TIED_SHARE * len(gaps)), len(gaps) - 1)
    return int((gaps > _round_off(gaps)).sum()) <= tied and float(gaps.max()) <= _TIED_GAP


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


def _gaps(results: Any, expected: Any) -> Iterator[Tensor]:
    """Entry by entry. Where neither number is finite, there is no gap."""
    for new, old in zip(leaves_of(results), leaves_of(expected), strict=True):
        if (new.shape, new.dtype) != (old.shape, old.dtype):
            raise RuntimeError("it gave tensors of another shape or type")
        relative = ((new - old).abs() / (1 + old.abs())).nan_to_num(torch.inf)
        yield torch.where(new.isfinite() | old.isfinite(), relative, 0)


def _round_off(gaps: Tensor) -> float:
    return torch.finfo(gaps.dtype).eps ** 0.5
