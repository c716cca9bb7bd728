"""The loop: one batch of runs, from the first time to the last."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Work, chosen_kernels, worth_compiling, worth_fusing
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import PREPARED_LENGTHS, step_key
from spinqsd_tn.methods.base import Engine, Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import functions
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.results.tally import Moments, Tally
from spinqsd_tn.run.grid import Grid, Stop
from spinqsd_tn.run.interpolation import interpolated
from spinqsd_tn.run.options import find_device
from spinqsd_tn.run.outputs import Outputs
from spinqsd_tn.spin.rotations import direction

_ALIKE = 3  # jobs of a search or a scan that share the cost of compiling
_PREPARED = 128  # steps whose drives go to a GPU together
_AHEAD = 4  # steps that may wait in a GPU's queue. More would delay a timeout or Ctrl-C


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs, besides trajectory numbers and a device."""

    engine: Engine
    seed: int
    dtype: str
    keep: frozenset[str]
    bath_spins: bool
    halved: bool = False
    runs: int = 1  # in all
    alone: bool = True  # or else one of several that are alike

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.engine, self.halved, self.bath_spins)

    @property
    def problem(self) -> Problem:
        return self.engine.problem

    @property
    def method(self) -> Method:
        return self.engine.method

    @property
    def sampled(self) -> bool:
        return self.engine.sampled

    @cached_property
    def quantities(self) -> dict[str, tuple[str, ...]]:
        """What is read at each output besides the states, with its axes."""
        counted = self.engine.draws_jumps and self.problem.model.c_ops
        found = {**self.engine.quantities, **({"jumps": ()} if counted else {})}.items()
        return {k: ("time", *axes) for k, axes in found if k != "bath_spins" or self.bath_spins}

    @cached_property
    def compiled(self) -> bool:
        """Whether its batches on a CPU use compiled kernels."""
        return worth_compiling(self._work, self.engine.compiles, self.runs)

    @cached_property
    def _work(self) -> Work:
        return self.engine.work(len(self.grid) * (1 if self.alone else _ALIKE))

    @property
    def precision(self) -> str:
        """The dtype that the method works in."""
        return "complex128" if self.engine.always_double else self.dtype

    @property
    def lanes(self) -> int:
        """The runs in the widest vector of any CPU, of which a batch should hold a multiple."""
        if not self.compiled or self.engine.runs_a_thread:
            return 1
        return 8 if self.dtype == "complex128" else 16

    def backend(self, device: str) -> Backend:
        place = find_device("cpu" if self.engine.on_host else device)
        dtype = getattr(torch, self.precision)
        if place.type == "cpu":
            return Backend(place, dtype, self.compiled)
        fused = worth_fusing(self._work, self.engine.compiles, self.runs) and not torch.version.hip
        return Backend(place, dtype, graphs=chosen_kernels() != "torch", fused=fused)

    def empty_tally(self) -> Tally:
        problem, d = self.problem, self.problem.model.dimension
        length = len(problem.times)
        runs = {
            "expect": np.zeros((0, len(problem.observables), length), complex),
            "states": np.zeros((0, length, d, d), complex),
        }
        if self.bath_spins:
            runs["bath_spins"] = np.zeros((0, length, len(problem.model.bath), 3))
        return Tally(Spans(), {name: Moments.of(values) for name, values in runs.items()})


class Batch:
    @torch.inference_mode()
    def __init__(self, job: Job, numbers: np.ndarray, device: str) -> None:
        self.job, self.numbers, self.backend = job, numbers, job.backend(device)
        observables = job.problem.observables
        self.labels = job.engine.labels(job.seed, numbers) if job.sampled else None
        self.stepper = job.engine.stepper(self.labels, self.backend)
        self.done = 0  # steps
        refusal = partial(_not_finite, job, numbers)
        self.outputs = Outputs(len(job.grid.times), self.backend.device, refusal)
        self._flat = torch.from_numpy(observables.integrands.copy()).to(self.backend.device)
        self._integrals = self._flat.new_zeros(len(numbers), self._flat.shape[1])
        self._written = 0  # outputs
        self._arrive(job.grid.stop(0))

    @property
    def finished(self) -> bool:
        return self.done == len(self.job.grid)

    @torch.inference_mode()
    def run(self, should_stop: Callable[["Batch"], bool]) -> None:
        """Advance to the end, or until `should_stop`, which is asked before each step."""
        crosses = self.job.engine.stride is not None
        rate = self._rate() if self._flat.numel() and not crosses else None
        for t, dt, stop in (
            self.job.grid.steps(self.done) if self.backend.on_cpu else self._queued()
        ):
            if should_stop(self):
                return
            if crosses:
                self._cross(t, dt, stop)
            else:
                self.stepper.step(t, dt)
            if rate is not None:
                before, rate = rate, self._rate()
                self._integrals = self._integrals + (before + rate) * (dt / 2)
            if stop is not None:
                self._arrive(stop)
                rate = self._rate() if rate is not None and stop.pulses else rate
            self.done += 1

    def tally(self) -> Tally:
        outputs, problem, grid = self.outputs.fetch(), self.job.problem, self.job.grid
        if grid.interpolated:
            outputs = interpolated(outputs, grid.times, problem.times)
        observables = problem.observables
        # Not by NumPy, whose BLAS would leave its own threads spinning on the batches' cores.
        factors = map(torch.tensor, (observables.operators, outputs["states"]))
        expect = torch.einsum("kij,btji->bkt", *factors).contiguous().numpy()
        expect[:, observables.integrated] = outputs.pop("integrals").swapaxes(1, 2)
        outputs["expect"], bond = expect, outputs.pop("bond", None)
        if (void := self.job.engine.diverged({k: x[0] for k, x in outputs.items()})) is not None:
            outputs["states"][:, void] = expect[..., void] = np.nan
        measured = {name: x if name == "expect" else _measured(x) for name, x in outputs.items()}
        if self.labels is not None and "labels" in self.job.keep and self.job.method.unravels():
            spinors = {"labels": self.labels.spinors, "initial_spins": self.labels.initial}
            outputs |= {name: direction(torch.tensor(x)).numpy() for name, x in spinors.items()}
        kept = {name: x for name, x in outputs.items() if name in self.job.keep}
        moments = {name: Moments.of(values) for name, values in measured.items()}
        if observables.functions and self.job.sampled:
            moments["state_products"] = functions.products(outputs["states"])
        return Tally(
            Spans.of(self.numbers),
            moments,
            None if bond is None else np.fmax.reduce(bond),
            ({"number": self.numbers, **kept},) if kept else (),
            self.job.quantities,
        )

    def snapshot(self) -> dict[str, np.ndarray]:
        arrays = {f"stepper.{name}": x for name, x in self.stepper.save().items()}
        arrays |= {f"output.{name}": x.copy() for name, x in self.outputs.fetch().items()}
        own = {"numbers": self.numbers, "done": np.array(self.done)}
        if self.job.engine.stride:
            own |= {"written": np.array(self._written), "steps": np.array(self._steps)}
        return arrays | own | {"integrals": self._integrals.numpy(force=True).copy()}

    @torch.inference_mode()
    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        def part(prefix: str) -> dict[str, np.ndarray]:
            return {k.removeprefix(prefix): x for k, x in snapshot.items() if k.startswith(prefix)}

        if np.any(snapshot.get("steps", (0, 0)) != self._steps):  # it begins anew
            return
        self._written = int(snapshot.get("written", 0))
        self.stepper.restore(part("stepper."))
        self.outputs.restore(part("output."))
        self.done = int(snapshot["done"])
        self._integrals = torch.tensor(snapshot["integrals"]).to(self.backend.device)

    @property
    def _steps(self) -> tuple[int, int]:
        """What tells apart the engines of one method that have a `stride`."""
        engine = self.job.engine
        return (len(self.job.grid), 1 + engine.on_host) if engine.stride else (0, 0)

    def _cross(self, t: float, dt: float, stop: Stop | None) -> None:
        inside = self.job.grid.passed(self._written, t + dt, stop)
        states, integrals, others = self.stepper.cross(t, dt, self.job.grid.times[inside])
        integrals = self._integrals[:, None] + integrals
        found = {"states": states, "integrals": integrals[:, :-1], **others}
        self.outputs.write_many(inside, found)
        self._integrals, self._written = integrals[:, -1], inside.stop

    def _queued(self) -> Iterator[tuple[float, float, Stop | None]]:
        """The steps for a GPU: prepared in groups, and never far ahead of the device."""
        queue, integrates = deque[Any](), bool(self._flat.numel())
        for group in _groups(self.job.grid, self.done):
            self.stepper.prepare([Step(t, dt, integrates or bool(stop)) for t, dt, stop in group])
            for step in group:
                yield step
                queue.append(torch.cuda.current_stream(self.backend.device).record_event())
                if len(queue) > _AHEAD:
                    queue.popleft().synchronize()

    def _rate(self) -> Tensor:
        return self.stepper.read("states").flatten(1).to(torch.complex128) @ self._flat

    def _arrive(self, stop: Stop) -> None:
        for unitary in stop.pulses:
            self.stepper.apply(unitary)
        if stop.breakpoint:
            self.stepper.restart()
        if stop.output is None:
            return
        found = {name: self.stepper.read(name) for name in ("states", *self.job.quantities)}
        self.outputs.write(stop.output, found | {"integrals": self._integrals})
        self._written = stop.output + 1


def _groups(grid: Grid, done: int) -> Iterator[list[tuple[float, float, Stop | None]]]:
    group, lengths, key = list[Any](), set[float](), step_key(grid.problem)
    for step in grid.steps(done):
        lengths.add(key(step[1]))
        if len(group) == _PREPARED or len(lengths) > PREPARED_LENGTHS:
            yield group
            group, lengths = [], {key(step[1])}
        group.append(step)
    yield group


def _not_finite(job: Job, numbers: np.ndarray, row: int, output: int) -> Exception:
    who = f"Trajectory {numbers[row]} of seed {job.seed}" if job.sampled else "The state"
    return FloatingPointError(
        f"{who} is no longer finite at t = {job.grid.times[output]:g} under {job.method}. "
        "Try a smaller dt, and dtype='complex128'."
    )


def _measured(runs: np.ndarray) -> np.ndarray:
    """The runs (B, T, ...) that measure a quantity. The others hold NaN from the first time."""
    return runs[~np.isnan(runs[:, 0]).any(tuple(range(1, runs.ndim - 1)))]
