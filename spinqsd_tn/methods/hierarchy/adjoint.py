"""The backward pass of `DirectMPS`: λ is a second chain, which runs back under H†. Eq. (64).

No sweep is differentiated: the QR of a bond with unused states has no derivative. Ψ is computed
again from saved states, since a loss would make its own way back unstable.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import compared_by
from spinqsd_tn.methods.adjoint import Adjoint, Backward
from spinqsd_tn.methods.hierarchy import derivatives
from spinqsd_tn.methods.hierarchy.layout import Layout
from spinqsd_tn.methods.hierarchy.readings import Readings
from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.methods.hierarchy.start import start_chains
from spinqsd_tn.methods.hierarchy.sweeps import Chain
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.reversal import reversed_in_time
from spinqsd_tn.model.tracking import is_tracked, tensor_of
from spinqsd_tn.mps.addition import added
from spinqsd_tn.mps.measure import invariants
from spinqsd_tn.mps.state import State

_KEPT_BYTES = 2**25  # of the states of a batch. A run that needs no more is not cut into stretches
# λ has been to the end and back, and so is more entangled than Ψ. With so many more states, and two
# at least, a gradient on golden60 errs a third as much, and costs a fifth more.
_WIDER = 0.25
_TRACE_OF_PSI = 1e-12  # in each source, which so has a norm even where O Ψ = 0


def adjoint_of(method: MPSMethod, problem: Problem, layout: Layout) -> Adjoint | None:
    """None where the chain does not hold the spins whose numbers are tracked."""
    bath = problem.model.bath
    reduced = bath.is_tracked and layout.problem is not problem
    warm_modes = np.isfinite(bath.exponent[bath._modes]).any() and is_tracked(bath._tilt)
    if method.readout != "trace" or warm_modes or reduced:
        return None
    return lambda backward: _BackwardPass(method, layout, backward).costs()


class _Leg(NamedTuple):
    """Ψ at both ends of a step, with that step's lead."""

    start: Chain
    end: Chain


class _BackwardPass:
    """A *node* is the time before a step, or the last time. Pulses act there before an output."""

    def __init__(self, method: MPSMethod, layout: Layout, backward: Backward) -> None:
        (objective, labels, backend, steps), problem = backward, layout.problem
        if len(problem.model.bath._modes):  # whose levels would be lost beside their j
            backend = replace(backend, dtype=torch.complex128)
        nodes = np.array([*(t for t, _ in steps), problem.times[-1]])
        outputs = np.searchsorted(nodes, problem.times)
        self.count = int(outputs[objective.last])
        self.nodes, self.lengths = nodes[: self.count + 1], [dt for _, dt in steps[: self.count]]
        self.edges = np.isin(self.nodes, problem.edges)
        self.pulses: dict[int, list[np.ndarray]] = {k: [] for k in range(self.count + 1)}
        for time, unitary in problem.pulses:
            self.pulses.get(int(np.searchsorted(nodes, time)), []).append(unitary)
        # An `Integral` is taken by the trapezoid rule. Its halves lie on either side of a pulse.
        self.after = np.zeros((len(nodes), *objective.at.shape[1:]), complex)
        self.after[outputs] = objective.at
        halves = (
            np.repeat(objective.during, np.diff(outputs), 0) * np.diff(nodes)[:, None, None] / 2
        )
        self.after[:-1] += halves
        self.before = np.concatenate([0 * self.after[:1], halves])

        self.forward, self.first = start_chains(method, layout, labels, backend)
        back = replace(layout, problem=reversed_in_time(problem))
        bond = self.forward.max_bond
        wider = method.changed(max_bond=bond + max(math.ceil(_WIDER * bond), 2))
        self.back = start_chains(wider, back, labels, backend, runner=self.forward.runner)[0]
        self.readings, self._pulsed = Readings(self.forward, self.nodes), list[Tensor]()
        self._drawn = None if layout.shared else labels

    def costs(self) -> Tensor:
        later: _Leg | None = None  # the step after a node
        costate: Chain | None = None  # λ
        for node, leg in self._legs_in_reverse():
            costate = self._through(node + 1, costate, leg.end, later)
            costate = self.back.step(costate, -self.nodes[node + 1], self.lengths[node], None)
            later = leg
        start = self.readings.read(self.first, self._through(0, costate, self.first, later))
        total = derivatives.by_initial_state(self.forward.problem, self._drawn, start)
        return sum(
            self._pulsed, total + derivatives.by_hamiltonian(self.forward.problem, self.readings)
        )

    def _through(self, node: int, costate: Chain | None, psi: Chain, later: _Leg | None) -> Chain:
        """Take λ from just after a node to just before it, where Ψ is `psi`."""
        readings, back, pulses = self.readings, self.back, self.pulses[node]
        dt = self.lengths[node - 1] if node else 0.0
        after, before = self.after[node], self.before[node]
        if later and costate:
            smooth = node and later.start is psi and not (after.any() or before.any())
            readings.add(node, later.start, costate, (-1, 1) if smooth else (1,))
            if smooth:
                return costate
        if pulses:
            states = [self.forward.without_lead(psi)]
            for unitary in pulses:
                states.append(self.forward.pulsed(states[-1], back.backend.complex(unitary)))
            costate = self._gained(costate and back.without_lead(costate), states.pop(), after)
            for unitary in pulses[::-1]:
                earlier = states.pop()
                if is_tracked(unitary):
                    reading = readings.read(earlier, costate)
                    self._pulsed.append(derivatives.by_pulse(tensor_of(unitary), reading))
                costate = back.pulsed(costate, back.backend.complex(unitary.conj().T))
            after = 0 * after
        if costate:
            costate = costate._replace(steps=0) if self.edges[node] else costate
            costate = back.with_lead(costate, -self.nodes[node], dt)
        costate = self._gained(costate, psi, after + before)
        if node:
            readings.add(node, psi, costate, (-1,))
        return costate

    def _gained(self, costate: Chain | None, psi: Chain, operator: np.ndarray) -> Chain:
        """λ + O Ψ."""
        if costate and not operator.any():
            return costate
        size = abs(operator).max() or 1e-100
        unit = self.forward.backend.complex(operator / size + _TRACE_OF_PSI * np.eye(len(operator)))
        source, runner = self.forward.times_operator(psi, unit), self.forward.runner
        source = runner.call(_scaled, source, math.log(size))
        if costate is None:
            return psi._replace(mps=self.back.widened(source), steps=0, lead_at=-psi.lead_at)
        return costate._replace(mps=runner.call(added, costate.mps, source, self.back.max_bond))

    def _legs_in_reverse(self) -> Iterator[tuple[int, _Leg]]:
        entries = sum(self.forward.sites.layout.sizes) * self.forward.max_bond**2
        size = self.forward.backend.dtype.itemsize * entries * self.forward.count + 1
        stretch = max(math.isqrt(self.count), _KEPT_BYTES // size, 1)
        ends = [*range(self.count, 0, -stretch), 0][::-1]
        saved = [self.first]
        for first, last in pairwise(ends[:-1]):
            saved.append(deque(self._legs(saved[-1], first, last), 1)[0].end)
        for last, first in pairwise(ends[::-1]):
            legs = list(self._legs(saved.pop(), first, last))
            while legs:
                yield first + len(legs) - 1, legs.pop()

    def _legs(self, chain: Chain, first: int, last: int) -> Iterator[_Leg]:
        sweeps = self.forward
        for node in range(first, last):
            for unitary in self.pulses[node]:
                chain = sweeps.pulsed(chain, sweeps.backend.complex(unitary))
            chain = chain._replace(steps=0) if self.edges[node] else chain
            start = sweeps.with_lead(chain, self.nodes[node], self.lengths[node])
            chain = sweeps.step(start, self.nodes[node], self.lengths[node], None)
            yield _Leg(start, chain)


@compared_by(invariants)
def _scaled(state: State, logarithm: float) -> State:
    return state._replace(log_norm=state.log_norm + logarithm).normalized()
