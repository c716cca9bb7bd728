"""The backward pass by central differences between runs on the same random numbers."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from spinqsd_tn.gradients.adjoints import GROUPS
from spinqsd_tn.gradients.parameters import Gradient, Parameters, flat
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.drives import Drive
from spinqsd_tn.model.numbers import Name, Numbers, tracked_numbers, with_numbers
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.tracking import detached
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.driver import Run
from spinqsd_tn.run.options import Options

# The most that a step may turn the state, in radians. An observable turns twice as far, and a
# difference errs by a sixth of the square of that. A bond's states and jumps change abruptly, and
# chaos parts close runs, so those take the longer step.
_SMOOTH, _ROUGH = 1e-4, 0.05
_SAMPLES = 101  # of a drive between two edges, where it is smooth. Only its size is wanted


def by_differences(
    plan: Plan, parameters: Parameters, result: Result, weights: np.ndarray, options: Options
) -> Iterator[tuple[int, Gradient]]:
    """As `by_adjoint`."""
    problem, numbers, used = plan.problem, result._tally.numbers, weights != 0
    options = replace(options, keep=frozenset({"expect", "states"}))

    def costs(direction: Numbers, step: float) -> np.ndarray:
        run = Run(_moved(problem, direction, step), result.method, numbers, options)
        values = run.finish(judged=False)[0]._tally.trajectories["expect"]
        return np.asarray((values[:, used] @ weights[used]).real)

    angle = _ROUGH if plan.sampled or any(knob.weight for knob in plan.knobs) else _SMOOTH
    duration = problem.times[used.any(0)].max(initial=problem.times[0]) - problem.times[0]
    rows, slopes = [], []
    for direction in parameters.directions():
        if speed := sum(_turning(problem, *x, duration) for x in direction.items()):
            row = flat([torch.tensor(x) for x in direction.values()])
            step, size = angle / speed, float(row.norm())
            rows.append(row / size)
            slopes.append((costs(direction, step) - costs(direction, -step)) / (2 * step * size))
    # The gradient by the numbers is known along these directions alone, which are all that count.
    zeros = {k: torch.zeros_like(x, requires_grad=True) for k, x in parameters.tensors.items()}
    vector = flat([*zeros.values()])
    inverse = torch.linalg.pinv(torch.stack([0 * vector.detach(), *rows]))
    table = torch.tensor(np.array([np.zeros(len(numbers)), *slopes]))
    for group in table.split(math.ceil(len(numbers) / GROUPS), 1):
        parts = torch.autograd.grad(vector, [*zeros.values()], inverse @ group.mean(1), True)
        yield group.shape[1], dict(zip(zeros, parts, strict=True))


def _moved(problem: Problem, direction: Numbers, step: float) -> Problem:
    """The plain problem whose numbers have gone so far along a direction."""
    numbers = tracked_numbers(problem)
    problem = with_numbers(
        problem, {k: detached(x) + step * direction[k] for k, x in numbers.items()}
    )
    model = problem.model.changed(bath=_tilted(problem.model.bath))
    state = problem.state / np.linalg.norm(problem.state)
    return replace(problem, model=model, state=state, nearby=None, whole=None, samples={})


def _tilted(bath: SpinBath) -> SpinBath:
    """With the state that its fields, its bilinear terms and its tilt now give."""
    if (tilt := bath._tilt) is not None:
        h, cold = bath.exponent[:, None], np.isinf(bath.exponent)
        along = (tilt * bath.axis).sum(1, keepdims=True) * bath.axis
        # This undoes `tilt_by_field`, for the vector h e or, in a cold spin, for e.
        length = np.where(cold[:, None], 1, h)
        gain = np.divide(length, np.tanh(h / 2), np.full(h.shape, 2.0), where=h > 0)
        vector = length * bath.axis + 2 * along + gain * (tilt - along)
        size = np.linalg.norm(vector, axis=1, keepdims=True)
        axis = np.divide(vector, size, bath.axis.copy(), where=size > 0)
        bath = bath.changed(axis=axis, exponent=np.where(cold, np.inf, size[:, 0]), _tilt=None)
    if bath.gibbs_state:
        bath._thermalise(bath.gibbs_state.beta)
    return bath


def _turning(problem: Problem, name: Name, move: np.ndarray, duration: float) -> float:
    """About the most by which such a move of one number may turn the state, in radians."""
    model, bath = problem.model, problem.model.bath
    is_operator = name[0] in ("static", "loss", "state", "pulses", "sequence", "drives", "c_ops")
    size = np.linalg.norm(move, 2, (-2, -1)).sum() if is_operator else abs(move).max(initial=0)
    match name:
        case ("state" | "pulses" | "sequence", _):
            return size
        case ("operators", _):
            return size and size / max(abs(problem.observables.operators).max(), size)
        case ("_tilt", _):
            return math.sqrt(abs(np.einsum("nb,nbc,nc->", move, bath.covariance(), move)))
        case ("L", _):
            return duration * np.linalg.norm(move, 2, (1, 2)) @ _energies(bath, bath.coupling)
        case ("coupling", _):
            return duration * np.linalg.norm(model.L, 2, (1, 2)) @ _energies(bath, move)
        case ("quadrupole" | "pairs", _):
            return duration * size * bath.j.max()
        case (kind, k) if kind.endswith("drives"):
            operator, f = _sizes(problem, model.drives[k])
            return duration * size * (f if kind == "drives" else operator)
        case (kind, k) if kind.endswith("c_ops"):  # whose rate is of second order
            operator, f = _sizes(problem, model.c_ops[k])
            size *= f if kind == "c_ops" else operator
            return size * (2 * operator * f * duration + math.sqrt(duration))
    return duration * size


def _energies(bath: SpinBath, coupling: np.ndarray) -> np.ndarray:
    """The size of Σ G·J in each channel."""
    mean = np.einsum("nab,nb->a", coupling, bath.isolated_polarization * bath.j[:, None])
    return np.asarray(abs(mean) + np.sqrt(np.einsum("nab,n->a", coupling**2, bath.spread)))


def _sizes(problem: Problem, term: np.ndarray | Drive) -> tuple[float, float]:
    """The norm of its operator, and the mean size of its coefficient."""
    if not isinstance(term, Drive):
        return float(np.linalg.norm(term, 2)), 1.0
    edges = problem.scales.edges
    times = np.linspace(edges[:-1], edges[1:], _SAMPLES)
    means = abs(term.sampled(times.ravel())).reshape(times.shape).mean(0)
    return float(np.linalg.norm(term.operator, 2)), means @ np.diff(edges) / (problem.duration or 1)
