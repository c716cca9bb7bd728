"""What a batch has read, which stays on the device until it is asked for, and its statistics."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import follows_labels
from spinqsd_tn.model.bath_readings import BATH_TERMS, bath_values
from spinqsd_tn.results import functions
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.results.tally import Moments, Tally
from spinqsd_tn.run.interpolation import interpolated
from spinqsd_tn.run.job import Job
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import direction

_OF_EVERY_TRAJECTORY = ("states", "integrals", "bath_spins", BATH_TERMS)


class Outputs:
    """Each quantity as (B, T, ...) in double precision, and NaN at the times not yet reached.

    `refusal(row, output)` is the error for a trajectory that stops being finite. A CPU raises it at
    once, and a GPU only when its values are fetched, so that no output waits for it.
    """

    def __init__(
        self, length: int, device: torch.device, refusal: Callable[[int, int], Exception]
    ) -> None:
        self._length, self._device, self._refusal = length, device, refusal
        self._tensors: dict[str, Tensor] = {}
        self._unchecked = range(0)

    def write(self, output: int, readings: Mapping[str, Tensor]) -> None:
        self.write_many(slice(output, output + 1), {k: x[:, None] for k, x in readings.items()})

    def write_many(self, outputs: slice, readings: Mapping[str, Tensor]) -> None:
        for name, values in readings.items():
            if name not in self._tensors:
                shape = len(values), self._length, *values.shape[2:]
                dtype = torch.promote_types(values.dtype, torch.float64)
                self._tensors[name] = torch.full(shape, math.nan, dtype=dtype, device=self._device)
            self._tensors[name][:, outputs] = values
        first = self._unchecked.start if self._unchecked else outputs.start
        self._unchecked = range(first, outputs.stop)
        if self._device.type == "cpu":
            self.fetch()

    def fetch(self) -> dict[str, np.ndarray]:
        """The outputs as NumPy arrays, which on a CPU share the tensors' memory."""
        arrays = {name: x.numpy(force=True) for name, x in self._tensors.items()}
        new, self._unchecked = self._unchecked, range(0)
        for name in (name for name in _OF_EVERY_TRAJECTORY if name in arrays):
            finite = np.isfinite(arrays[name][:, new.start : new.stop])
            if not finite.all():
                output, row = np.argwhere(~finite.swapaxes(0, 1))[0, :2]
                raise self._refusal(row, new[output])
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._tensors = {name: torch.tensor(x).to(self._device) for name, x in arrays.items()}
        self._unchecked = range(0)


def tally_of(
    job: Job, numbers: np.ndarray, outputs: dict[str, np.ndarray], labels: Labels | None = None
) -> Tally:
    """The statistics of these trajectories, from their outputs at the times of the grid."""
    observables = job.problem.observables
    if job.grid.interpolated:
        outputs = interpolated(outputs, job.grid.times, job.problem.times)
    # Not by NumPy, whose BLAS would leave its own threads spinning on the batches' cores.
    factors = map(torch.tensor, (observables.operators, outputs["states"]))
    expect = torch.einsum("kij,btji->bkt", *factors).contiguous().numpy()
    if (integrals := outputs.pop("integrals", None)) is not None:
        expect[:, observables.integrated] = integrals.swapaxes(1, 2)
    if (readings := outputs.pop(BATH_TERMS, None)) is not None:
        for row, values in bath_values(job.problem, readings, outputs["states"]).items():
            expect[:, row] = values
    bond = outputs.pop("bond", None)
    for diverged in filter(None, (knob.diverged for knob in job.plan.knobs)):
        times = np.flatnonzero(diverged({name: x[0] for name, x in outputs.items()}))
        outputs["states"][:, times] = expect[..., times] = np.nan
    outputs["expect"] = expect
    moments = {
        name: Moments.of(values if name in ("expect", *_OF_EVERY_TRAJECTORY) else _measured(values))
        for name, values in outputs.items()
    }
    if observables.functions and job.sampled:
        moments["state_products"] = functions.products(outputs["states"])
    of_each_spin = labels is not None and labels.z.shape[1] == len(job.problem.model.bath)
    if labels is not None and "labels" in job.keep and follows_labels(job.method) and of_each_spin:
        spinors = {"labels": labels.spinors, "initial_spins": labels.initial}
        outputs |= {name: direction(torch.tensor(x)).numpy() for name, x in spinors.items()}
    kept = {name: x for name, x in outputs.items() if name in job.keep}
    return Tally(
        Spans.of(numbers),
        moments,
        None if bond is None else np.fmax.reduce(bond),
        ({"number": numbers, **kept},) if kept else (),
        job.quantities,
    )


def _measured(values: np.ndarray) -> np.ndarray:
    """The trajectories (B, T, ...) that measure a quantity. The others hold NaN from the start."""
    return values[~np.isnan(values[:, 0]).any(tuple(range(1, values.ndim - 1)))]
