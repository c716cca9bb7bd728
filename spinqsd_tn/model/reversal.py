"""The problem whose time runs backwards."""

from dataclasses import replace
from functools import partial
from typing import Any

from spinqsd_tn.model.channels import Pulse
from spinqsd_tn.model.drives import Drive
from spinqsd_tn.model.problem import Problem


def reversed_in_time(problem: Problem) -> Problem:
    """With −H(−t) and the same loss, so that it propagates by U†. It has no `c_ops` or pairs."""
    model, bath = problem.model, problem.model.bath
    quadrupole = None if bath.quadrupole is None else -bath.quadrupole
    model = model.changed(
        static=-model.static,
        drives=tuple(Drive(-x.operator, partial(_at_minus, x), x.name) for x in model.drives),
        pulses=tuple(Pulse(-time, unitary.conj().mT) for time, unitary in model.pulses[::-1]),
        bath=bath.changed(coupling=-bath.coupling, field=-bath.field, quadrupole=quadrupole),
    )
    back = replace(problem, model=model, times=-problem.times[::-1], nearby=None)
    vars(back).update(scales=problem.scales, phase=problem.phase)  # of which only the sizes count
    return back


def _at_minus(drive: Drive, t: float) -> Any:
    return drive.coefficient(-t)
