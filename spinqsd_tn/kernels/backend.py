"""Where the tensors of a batch live."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Backend:
    """Where a batch lives, in which complex type, and how its steps may be sped up."""

    device: torch.device
    dtype: torch.dtype
    compiled: bool = False  # by kernels for a CPU
    graphs: bool = False  # by CUDA graphs
    fused: bool = False  # by a CUDA kernel for a whole step

    @property
    def on_cpu(self) -> bool:
        return self.device.type == "cpu"

    @contextmanager
    def full_precision(self) -> Iterator[None]:
        """Without TF32, which some containers switch on. It leaves complex64 three digits."""
        products = torch.backends.cuda.matmul
        if self.on_cpu or products.fp32_precision != "tf32":
            yield
            return
        products.allow_tf32 = False  # this sets both of PyTorch's switches, which must agree
        try:
            yield
        finally:
            products.allow_tf32 = True

    def free_bytes(self) -> int:
        return free_on_gpu(self.device)

    def complex(self, array: Any) -> Tensor:
        return self._upload(array, self.dtype)

    def real(self, array: Any) -> Tensor:
        return self._upload(array, self.dtype.to_real())

    def index(self, array: Any) -> Tensor:
        return self._upload(array, torch.int64)

    def filled(self, numbers: Sequence[Any]) -> Tensor:
        """`complex` for a few numbers, as the arguments of kernels and so with no upload."""
        if self.on_cpu:
            return self.complex(numbers)
        like = torch.empty(0, dtype=self.dtype, device=self.device)
        return torch.cat([like.new_full((1,), number) for number in numbers])

    def _upload(self, array: Any, dtype: torch.dtype) -> Tensor:
        # non_blocking: a blocking copy would wait for all the work queued on a GPU.
        return torch.from_numpy(np.array(array)).to(dtype).to(self.device, non_blocking=True)


def free_on_gpu(device: torch.device) -> int:
    """The bytes that are free, or that PyTorch holds unused."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
