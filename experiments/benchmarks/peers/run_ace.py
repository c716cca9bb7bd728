"""ACE, the process-tensor code that the paper takes as its reference."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import ClassVar

import common
import numpy as np

ace = common.require("ACE")


@dataclass(frozen=True)
class Settings:
    """`parameters` are lines of ACE's parameter file."""

    step: float
    tensors: int
    parameters: tuple[str, ...]
    propagation: tuple[str, ...] = ()
    halved: ClassVar[int] = 0

    def __str__(self) -> str:
        return ", ".join([f"process tensor, step {self.step:g}", *self.parameters])


# No setting found reaches 0.01 within minutes. This one shows what that time buys.
TUNED = {"box100": Settings(0.5, 1, ("threshold 1e-4",))}


@contextmanager
def silenced() -> Iterator[None]:
    """Discard the progress that ACE's C++ code writes to the standard output."""
    sys.stdout.flush()
    saved = os.dup(1)
    with Path(os.devnull).open("w") as sink:
        os.dup2(sink.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def evolve(star: common.Star, settings: Settings, steps: common.Array) -> common.Array:
    """The observables at the start and after each step, divided by the trace."""
    identity, end = np.eye(len(star.state), dtype=complex), steps.sum()
    modes = []
    for spin in [*reversed(star.left), *star.right]:
        coupling = sum(np.kron(star.operators[a], matrix) for a, matrix in spin.couplings.items())
        mode = ace.ModePropagator()
        mode.add_Hamiltonian(ace.hbar * (np.kron(identity, spin.field) + coupling))
        size = len(spin.state)
        mode.initial = (
            np.eye(size) / size if star.unpolarised else np.outer(spin.state, spin.state.conj())
        )
        modes.append(mode)
    system = ace.FreePropagator()
    system.add_Hamiltonian(ace.hbar * star.hamiltonian)
    start = ace.InitialState(np.outer(star.state, star.state.conj()))
    output = ace.OutputPrinter([identity, *star.observables])

    grid = [f"dt {settings.step}", f"te {end}"]
    with silenced(), TemporaryDirectory() as folder:
        files = [f"{folder}/{i}.pt" for i in range(settings.tensors)]
        for file, share in zip(files, np.array_split(range(len(modes)), len(files)), strict=True):
            lines = [*grid, *settings.parameters, f"write_PT {file}"]
            ace.ProcessTensors(ace.Parameters(lines), [modes[i] for i in share])
        parameters = ace.Parameters(
            [*grid, *settings.propagation, *(f"add_PT {file}" for file in files)]
        )
        tensors = ace.ProcessTensors(parameters)
        ace.Simulation(parameters).run(system, tensors, start, ace.TimeGrid(parameters), output)
    values = np.array(output.extract()[1])
    return (values[:, 1:] / values[:, :1]).real


if __name__ == "__main__":
    common.main("ACE", version("ACE-OQS"), TUNED, evolve)
