"""What a step with full bonds asks of a GPU, found on the emulated one without computing it."""

import os
import re
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
import torch

from spinqsd_tn.dynamics import stepper
from spinqsd_tn.kernels.cuda import nvrtc
from spinqsd_tn.kernels.cuda.fused import FusedFunction
from spinqsd_tn.kernels.cuda.fusing import FusedRunner
from spinqsd_tn.kernels.cuda.kernel import FusedKernel
from spinqsd_tn.kernels.trees import leaves_of
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.run.batch import SteppedBatch, start_batch
from spinqsd_tn.run.job import Job
from tests.blocks import SHARED_BYTES
from tests.emulator import emulated

THOROUGH = "TEST_THOROUGH" in os.environ


class StepCounts(NamedTuple):
    counts: Counter
    kernels: list[FusedKernel]  # the fused ones, in their order
    state_bytes: int  # of one trajectory

    @property
    def main(self):
        return max(self.kernels, key=lambda kernel: len(kernel.operations))


def fuse_at_once(patch):
    """From the first call on, and with no trial."""
    patch.setenv("SPINQSD_KERNELS", "compiled")
    patch.setattr("spinqsd_tn.kernels.cuda.fusing.EAGER_CALLS", 0)
    patch.setattr(FusedRunner, "_passes", lambda *_: True)


@cache
def _report(source, architecture):
    return nvrtc.compiled(source, architecture, nvrtc.library(torch.version.cuda)).report


def resources(kernel, architecture):
    """By the assembler's report. The blocks are those that fit a multiprocessor at once."""
    report = _report(kernel.source, architecture)
    registers = int(re.search(r"Used (\d+) registers", report)[1])
    spills = [int(size) for size in re.findall(r"(\d+) bytes spill", report)]
    by_registers = 2**16 // (-(-registers // 8) * 8 * kernel.threads)
    by_memory = (SHARED_BYTES[architecture] + 1024) // (kernel.shared_bytes + 1024)
    return {
        "threads": kernel.threads,
        "registers": registers,
        "spilled": max(spills),
        "shared kB": kernel.shared_bytes / 1024,
        "blocks": min(by_registers, by_memory, 2048 // kernel.threads, 32),
    }


def counted(model, method, dtype="complex128", architecture="sm_90", fusing=True):
    """The third step with full bonds. The method has dt = 0.1."""
    problem, kernels, call = Problem.parse(model, [1, 0], [0, 100]), [], FusedFunction.__call__
    with (
        emulated(0, fusing, architecture=architecture, optimisation=None) as gpu,
        pytest.MonkeyPatch.context() as patch,
    ):
        fuse_at_once(patch)
        patch.setenv("SPINQSD_KERNELS", "compiled" if fusing else "torch")  # with no captures
        patch.setattr(
            FusedFunction, "__call__", lambda x, *y: kernels.append(x.kernel) or call(x, *y)
        )
        patch.setattr(SteppedBatch, "_arrive", lambda *_: None)
        job = Job(method.resolve(problem), 1, dtype, ntraj=3)
        batch, sizes = start_batch(job, np.arange(3), "cuda"), []
        while len(sizes) < 4 or sizes[-1] != sizes[-4]:
            kernels.clear()
            batch.stepper.prepare([stepper.Step(0.1 * len(sizes), 0.1, False)])
            before = gpu.counts.copy()
            batch.stepper.step(stepper.Step(0.1 * len(sizes), 0.1))
            inner = batch.stepper
            while inner.inner:
                inner = inner.inner[-1]
            sizes.append(sum(x.hidden.nbytes for x in leaves_of(inner.runner.fetch(inner.state))))
        return StepCounts(gpu.counts - before, kernels, sizes[-1] // 3)
