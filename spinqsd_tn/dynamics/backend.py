"""Where the tensors of a batch live."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Backend:
    """Where a batch lives, in which complex type, and whether it may use compiled kernels."""

    device: torch.device
    dtype: torch.dtype
    compiled: bool = False

    def complex(self, array: Any) -> Tensor:
        return self._upload(array, self.dtype)

    def real(self, array: Any) -> Tensor:
        return self._upload(array, self.dtype.to_real())

    def index(self, array: Any) -> Tensor:
        return self._upload(array, torch.int64)

    def _upload(self, array: Any, dtype: torch.dtype) -> Tensor:
        # non_blocking: a blocking copy would wait for all the work queued on a GPU.
        return torch.from_numpy(np.array(array)).to(dtype).to(self.device, non_blocking=True)
