"""A function as one kernel on a GPU's tensors."""

import hashlib
import struct
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from spinqsd_tn.kernels.cuda import driver, nvrtc
from spinqsd_tn.kernels.cuda.kernel import generated
from spinqsd_tn.kernels.cuda.source import NAME
from spinqsd_tn.kernels.disk_cache import machine_code
from spinqsd_tn.kernels.record.program import Signature
from spinqsd_tn.kernels.record.recorder import recorded_for_batch
from spinqsd_tn.kernels.trees import unflatten

_load = cache(driver.LoadedKernel)


def compiled(source: str, architecture: str) -> bytes:
    library, name = (
        nvrtc.library(torch.version.cuda),
        hashlib.sha256(source.encode()).hexdigest()[:32],
    )
    compiler = repr((torch.version.cuda, Path(library).name, architecture))
    return machine_code(
        name, "GPU", compiler, lambda file: nvrtc.compiled(source, architecture, library, file).code
    )


class FusedFunction:
    """Making one records the function, and starts to compile it in the background."""

    def __init__(self, signature: Signature, floats: tuple[int, ...], device: torch.device) -> None:
        """The arguments at the positions `floats` are Python numbers, and the others tensors."""
        self._floats, self._dtype, self._device = floats, signature.dtype, device
        self._gpu = driver.device(device.index or 0)
        program = recorded_for_batch(signature)
        self._forms, self._nesting = program.forms, program.nesting
        self.kernel = generated(program, floats, self._gpu.shared_bytes)
        self.code = Future[bytes]()
        threading.Thread(target=self._compile, daemon=True).start()

    def __call__(self, arguments: Sequence[Any], count: int, chosen: Tensor | None) -> Any:
        """For a batch of `count` trajectories, or for the `chosen` of them."""
        kernel, rows = self.kernel, count if chosen is None else len(chosen)
        leaves = [self._row_major(x) if isinstance(x, Tensor) else x for x in arguments]
        results, written = [], []
        for (shape, is_complex, _, batch_axis), k in zip(self._forms, kernel.passed, strict=True):
            if k is not None:
                whole = chosen is None or batch_axis is None
                results.append(leaves[k] if whole else leaves[k][chosen])
                continue
            dtype = self._dtype if is_complex else self._dtype.to_real()
            sizes = rows, *shape[batch_axis is not None :]  # each block writes its own copy
            written.append(torch.empty(sizes, dtype=dtype, device=self._device))
            results.append(written[-1][0] if batch_axis is None else written[-1])
        blocks = min(rows, self._loaded.blocks)
        scratch = torch.empty(blocks * kernel.scratch_bytes, dtype=torch.uint8, device=self._device)
        tensors = *self._tables, scratch, *written, *(x for x in leaves if isinstance(x, Tensor))
        numbers = [part for k in self._floats for part in (leaves[k].real, leaves[k].imag)]
        numbers += 0, 0  # since C++ has no empty array
        addresses = [x.data_ptr() for x in tensors]
        first = 0 if chosen is None else chosen.data_ptr()
        layout = f"Qq{len(numbers)}d{len(addresses)}Q"  # of `Call` in prelude.cuh
        call = struct.pack(layout, first, rows, *numbers, *addresses)
        self._loaded.launch(blocks, torch.cuda.current_stream(self._device).cuda_stream, call)
        return unflatten(self._nesting, iter(results))

    def _row_major(self, x: Tensor) -> Tensor:
        """A kernel would read beyond a tensor of another kind, and that ends the process's CUDA."""
        if x.device != self._device or x.dtype.to_complex() != self._dtype:
            raise TypeError(f"a tensor of {x.dtype} on {x.device} was given to its kernel")
        return x.resolve_conj().resolve_neg().contiguous()

    def _compile(self) -> None:
        try:
            self.code.set_result(compiled(self.kernel.source, self._gpu.architecture))
        except Exception as error:  # for the caller, who goes on without this kernel
            self.code.set_exception(error)

    @cached_property
    def _loaded(self) -> driver.LoadedKernel:
        sizes = self.kernel.threads, self.kernel.shared_bytes
        return _load(self._gpu, self.code.result(), NAME, *sizes)

    @cached_property
    def _tables(self) -> list[Tensor]:
        arrays = self.kernel.operations, self.kernel.constants
        return [torch.from_numpy(x.copy()).to(self._device) for x in arrays]
