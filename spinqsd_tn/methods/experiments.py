"""The runs that an objective depends on: one, or with a sequence one for each duration."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.adjoint import Objective
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.tracking import tensor_of


class Stretch(NamedTuple):
    """Pulses, and then a time with none. An output at its end belongs to the next stretch."""

    pulses: list[Tensor]  # the Kraus operators (k, d, d) of each
    times: np.ndarray  # its start, its outputs and its end
    objective: Objective  # at those times


def experiments(problem: Problem, objective: Objective) -> Iterator[list[Stretch]]:
    model, times, d = problem.model, problem.times, problem.model.dimension
    if not model.sequence:
        pulses = [(time, tensor_of(unitary).reshape(-1, d, d)) for time, unitary in problem.pulses]
        yield _stretches(pulses, times[: objective.last + 1], objective)
        return
    used = np.flatnonzero(objective.at.any((1, 2)))
    unitaries = timed_sequence(problem, times[used])
    for k, output in enumerate(used):
        pulses = [
            (x.time * times[output], U[k, None])
            for x, U in zip(model.sequence, unitaries, strict=True)
        ]
        ends = np.unique([0, times[output]])
        at = np.multiply.outer(ends == ends[-1], objective.at[output])
        yield _stretches(pulses, ends, Objective(at, 0 * at[1:]))


def timed_sequence(problem: Problem, durations: np.ndarray) -> list[Tensor]:
    """As `Model.timed_sequence`."""
    model, unitaries = problem.model, []
    frame = tensor_of(np.zeros(model.dimension) if model._frame is None else model._frame)
    for fraction, unitary in model.sequence:
        phases = torch.exp(-1j * fraction * torch.outer(tensor_of(durations), frame))
        unitaries.append(phases[:, :, None] * tensor_of(unitary) * phases[:, None].conj())
    return unitaries


def _stretches(
    pulses: list[tuple[float, Tensor]], times: np.ndarray, objective: Objective
) -> list[Stretch]:
    acting: dict[float, list[Tensor]] = {float(times[0]): []}
    for time, kraus in pulses:
        if time <= times[-1]:
            acting.setdefault(time, []).append(kraus)
    stretches, starts = [], list(acting)
    for start, end in zip(starts, [*starts[1:], np.inf], strict=True):
        outputs = np.arange(*np.searchsorted(times, [start, end]))
        nodes = np.unique([start, *times[outputs], min(end, times[-1])])
        at = np.zeros((len(nodes), *objective.at.shape[1:]), complex)
        at[np.searchsorted(nodes, times[outputs])] = objective.at[outputs]
        during = objective.during[np.searchsorted(times, nodes[:-1], "right") - 1]
        stretches.append(Stretch(acting[start], nodes, Objective(at, during)))
    return stretches
