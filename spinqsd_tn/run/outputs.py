"""What a batch has read so far. It stays on the device until it is asked for."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

_OF_EVERY_RUN = ("states", "integrals", "bath_spins")


class Outputs:
    """Each quantity as (B, T, ...) in double precision, and NaN at the times not yet reached.

    `refusal(row, output)` is the error for a run that stops being finite. A CPU raises it at once,
    and a GPU only when its values are fetched, so that no output waits for it.
    """

    def __init__(
        self, length: int, device: torch.device, refusal: Callable[[int, int], Exception]
    ) -> None:
        self._length, self._device, self._refusal = length, device, refusal
        self._tensors: dict[str, Tensor] = {}
        self._unchecked = range(0)

    def write(self, output: int, found: Mapping[str, Tensor]) -> None:
        self.write_many(slice(output, output + 1), {k: x[:, None] for k, x in found.items()})

    def write_many(self, outputs: slice, found: Mapping[str, Tensor]) -> None:
        for name, values in found.items():
            if name not in self._tensors:
                shape = len(values), self._length, *values.shape[2:]
                dtype = torch.promote_types(values.dtype, torch.float64)
                self._tensors[name] = values.new_full(shape, math.nan, dtype=dtype)
            self._tensors[name][:, outputs] = values
        first = self._unchecked.start if self._unchecked else outputs.start
        self._unchecked = range(first, outputs.stop)
        if self._device.type == "cpu":
            self.fetch()

    def fetch(self) -> dict[str, np.ndarray]:
        """On a CPU these are no copies."""
        arrays = {name: x.numpy(force=True) for name, x in self._tensors.items()}
        new, self._unchecked = self._unchecked, range(0)
        for name in (name for name in _OF_EVERY_RUN if name in arrays):
            finite = np.isfinite(arrays[name][:, new.start : new.stop])
            if not finite.all():
                output, row = np.argwhere(~finite.swapaxes(0, 1))[0, :2]
                raise self._refusal(row, new[output])
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._tensors = {name: torch.tensor(x).to(self._device) for name, x in arrays.items()}
        self._unchecked = range(0)
