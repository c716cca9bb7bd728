"""The loop: one batch of trajectories, from the first time to the last."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics import stepper as steppers
from spinqsd_tn.dynamics.stepper import Step, Stepper
from spinqsd_tn.dynamics.steps import PREPARED_LENGTHS, step_key
from spinqsd_tn.methods.plan import DirectSolver, Stepping
from spinqsd_tn.results.tally import Tally
from spinqsd_tn.run.grid import Grid, Stop
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.outputs import Outputs, tally_of

_PREPARED = 128  # steps whose drives go to a GPU together
_AHEAD = 4  # steps that may wait in a GPU's queue. More would delay a timeout or Ctrl-C

Snapshot = dict[str, np.ndarray]
_Leg = tuple[float, float, Stop | None]  # t, dt, and the stop that the step reaches


def start_batch(job: Job, numbers: np.ndarray, device: str) -> "Batch":
    kind = SteppedBatch if isinstance(job.plan.solver, Stepping) else DirectBatch
    with torch.inference_mode():
        return kind(job, numbers, device)


class Batch(ABC):
    def __init__(self, job: Job, numbers: np.ndarray, device: str) -> None:
        self.job, self.numbers, self.backend = job, numbers, job.backend(device)
        self.labels = job.plan.labels(job.seed, numbers)
        self.done = 0  # steps
        refusal = partial(_not_finite, job, numbers)
        self.outputs = Outputs(len(job.grid.times), self.backend.device, refusal)

    @property
    def finished(self) -> bool:
        return self.done == len(self.job.grid)

    @torch.inference_mode()
    def run(self, should_stop: Callable[["Batch"], bool]) -> None:
        """Advance to the end, or until `should_stop`, which is asked before each step."""
        for leg in self._legs():
            if should_stop(self):
                return
            self._advance(*leg)
            self.done += 1

    def tally(self) -> Tally:
        return tally_of(self.job, self.numbers, self.outputs.fetch(), self.labels)

    def snapshot(self) -> Snapshot:
        """The arrays from which a batch of the same job and numbers can `restore` its progress."""
        return {"numbers": self.numbers, "done": np.array(self.done)}

    @abstractmethod
    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None: ...

    def _legs(self) -> Iterator[_Leg]:
        return self.job.grid.steps(self.done)

    @abstractmethod
    def _advance(self, t: float, dt: float, stop: Stop | None) -> None: ...


class DirectBatch(Batch):
    """A batch whose one step gives all outputs. Until then, only the first is known."""

    def __init__(self, job: Job, numbers: np.ndarray, device: str) -> None:
        super().__init__(job, numbers, device)
        problem = job.problem
        # The first time of a sequence is a duration, which need not be 0.
        unknown = problem.beta is not None or problem.observables.bath_terms
        self._known = (
            0 if unknown or (problem.model.sequence and problem.times[0]) else 1
        )  # outputs
        first = {k: torch.from_numpy(x) for k, x in _first_outputs(job).items()}
        shape = len(numbers), self._known
        batch = {k: x.expand(*shape, *x.shape) for k, x in first.items()}
        self.outputs.write_many(slice(0, self._known), batch)

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """It has no progress short of the end."""

    def _advance(self, t: float, dt: float, stop: Stop | None) -> None:
        solver, job = self.job.plan.solver, self.job
        assert isinstance(solver, DirectSolver)
        curves = solver.solve(self.labels, self.backend, job.quantities.keys())
        wanted = {k: curves[k] for k in ("states", "integrals", *job.quantities) if k in curves}
        if self._known:  # the initial state has less round-off than the solver's copy of it
            wanted["states"][:, 0] = torch.from_numpy(_first_outputs(job)["states"])
        self.outputs.write_many(slice(0, len(job.grid.times)), wanted)


class SteppedBatch(Batch):
    """An `Integral` is taken by the trapezoid rule, unless the steps have a dense output."""

    def __init__(self, job: Job, numbers: np.ndarray, device: str) -> None:
        super().__init__(job, numbers, device)
        solver, integrands = job.plan.solver, job.problem.observables.integrands
        assert isinstance(solver, Stepping)
        self.stepper = solver.start(self.labels, self.backend)
        self._dense = solver.outputs == "dense"
        self._integrands = torch.from_numpy(integrands.copy()).to(self.backend.device)
        self._integrals = self._integrands.new_zeros(len(numbers), integrands.shape[1])
        self._rate: Tensor | None = None  # of the integrals, if it is known at this time
        self._written = 0  # outputs
        self._arrive(job.grid.stop(0))

    def snapshot(self) -> Snapshot:
        return {
            **super().snapshot(),
            **steppers.save(self.stepper, "stepper."),
            **{f"output.{name}": x.copy() for name, x in self.outputs.fetch().items()},
            "integrals": self._integrals.numpy(force=True).copy(),
            "written": np.array(self._written),
            "solver": self._signature(),
        }

    @torch.inference_mode()
    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        if not np.array_equal(snapshot.get("solver", []), self._signature()):
            return  # another plan of the same method began it, so it begins anew
        steppers.restore(self.stepper, snapshot, "stepper.")
        outputs = {k: x for k, x in snapshot.items() if k.startswith("output.")}
        self.outputs.restore({k.removeprefix("output."): x for k, x in outputs.items()})
        self._integrals = torch.tensor(snapshot["integrals"]).to(self.backend.device)
        self.done, self._written = int(snapshot["done"]), int(snapshot["written"])

    def _signature(self) -> np.ndarray:
        """Its number of steps and the kinds of its steppers, as numbers that a file can hold."""
        return np.array([len(self.job.grid), *_kinds(self.stepper).encode()])

    def _legs(self) -> Iterator[_Leg]:
        return super()._legs() if self.backend.on_cpu else self._queued()

    def _advance(self, t: float, dt: float, stop: Stop | None) -> None:
        if self._dense:
            self._step_densely(t, dt, stop)
        elif self._integrands.numel():
            before = self._integrand() if self._rate is None else self._rate
            self.stepper.step(Step(t, dt))
            self._rate = self._integrand()
            self._integrals = self._integrals + (before + self._rate) * (dt / 2)
        else:
            self.stepper.step(Step(t, dt, stop is not None))
        if stop is not None:
            self._arrive(stop)

    def _step_densely(self, t: float, dt: float, stop: Stop | None) -> None:
        grid = self.job.grid
        inside = grid.passed(self._written, t + dt, stop)
        dense = self.stepper.step(Step(t, dt, stop is not None, grid.times[inside]))
        assert dense is not None
        integrals = self._integrals[:, None] + dense.integrals
        self.outputs.write_many(inside, {"states": dense.states, "integrals": integrals[:, :-1]})
        self._integrals, self._written = integrals[:, -1], inside.stop

    def _integrand(self) -> Tensor:
        return self.stepper.read("states").flatten(1).to(torch.complex128) @ self._integrands

    def _arrive(self, stop: Stop) -> None:
        for unitary in stop.pulses:
            self.stepper.apply(unitary)
            self._rate = None
        if stop.breakpoint:
            self.stepper.restart()
        if stop.output is not None:
            values = {name: self.stepper.read(name) for name in ("states", *self.job.quantities)}
            self.outputs.write(stop.output, values | {"integrals": self._integrals})
            self._written = stop.output + 1

    def _queued(self) -> Iterator[_Leg]:
        """The steps for a GPU: prepared in groups, and never far ahead of the device."""
        queue, integrates = deque[Any](), bool(self._integrands.numel())
        for group in _groups(self.job.grid, self.done):
            self.stepper.prepare([Step(t, dt, integrates or bool(stop)) for t, dt, stop in group])
            for leg in group:
                yield leg
                queue.append(torch.cuda.current_stream(self.backend.device).record_event())
                if len(queue) > _AHEAD:
                    queue.popleft().synchronize()


def _first_outputs(job: Job) -> dict[str, np.ndarray]:
    """The outputs at the first time, after any pulses at that time."""
    problem, bath = job.problem, job.problem.model.bath
    rho = problem.state @ problem.state.conj().T
    for pulse in [*job.grid.stop(0).pulses, *(x.unitary for x in problem.model.sequence)]:
        kraus = pulse.reshape(-1, *rho.shape)
        rho = (kraus @ rho @ kraus.conj().mT).sum(0)
    first = {"states": rho, "integrals": np.zeros(problem.observables.integrated.sum(), complex)}
    if job.bath_spins:
        first["bath_spins"] = bath.polarization * bath.j[:, None] * rho.trace().real
    return first


def _groups(grid: Grid, done: int) -> Iterator[list[_Leg]]:
    group, lengths, key = list[_Leg](), set[float](), step_key(grid.problem)
    for leg in grid.steps(done):
        lengths.add(key(leg[1]))
        if len(group) == _PREPARED or len(lengths) > PREPARED_LENGTHS:
            yield group
            group, lengths = [], {key(leg[1])}
        group.append(leg)
    yield group


def _kinds(stepper: Stepper) -> str:
    return " ".join([type(stepper).__name__, *map(_kinds, stepper.inner)])


def _not_finite(job: Job, numbers: np.ndarray, row: int, output: int) -> Exception:
    who = f"Trajectory {numbers[row]} of seed {job.seed}" if job.sampled else "The state"
    return FloatingPointError(
        f"{who} is no longer finite at t = {job.grid.times[output]:g} under {job.method}. "
        "Try a smaller dt, and dtype='complex128'."
    )
