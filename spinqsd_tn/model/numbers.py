"""The numbers of a problem that can have a gradient, as one flat table."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spinqsd_tn.model.channels import Pulse
from spinqsd_tn.model.drives import Drive, Waveform
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.tracking import TrackedArray, detached, is_tracked, tensor_of, with_tensor

Name = tuple[str, int]  # an attribute, and the place in it if it lists several arrays
Numbers = Mapping[Name, np.ndarray]
HERMITIAN = "static", "L", "loss"


def tracked_numbers(problem: Problem) -> dict[Name, np.ndarray]:
    numbers: dict[Name, np.ndarray] = {}
    if problem.is_tracked:
        _mapped(problem, numbers.setdefault)
    return numbers


def with_numbers(problem: Problem, numbers: Numbers) -> Problem:
    """With these arrays in the place of its tracked ones. They are not checked."""
    return _mapped(problem, lambda name, _: numbers[name])


def with_own_tensors(problem: Problem) -> Problem:
    """With a new leaf for each tracked array, and so no tie to the user's graph."""

    def leaf(_: Name, array: np.ndarray) -> np.ndarray:
        return with_tensor(array, tensor_of(detached(array)).requires_grad_(), TrackedArray)

    original = _mapped(replace(problem, model=problem.original_model), lambda _, x: detached(x))
    return replace(_mapped(problem, leaf), original_model=original.model)


def _mapped(problem: Problem, change: Callable[[Name, np.ndarray], np.ndarray]) -> Problem:
    def new(array: np.ndarray, name: str, k: int = 0) -> np.ndarray:
        return change((name, k), array) if is_tracked(array) else array

    def attributes(value: object, *names: str) -> dict[str, Any]:
        return {name: new(getattr(value, name), name) for name in names}

    def term(x: np.ndarray | Drive, name: str, k: int) -> np.ndarray | Drive:
        if not isinstance(x, Drive):
            return new(x, name, k)
        if isinstance(f := x.coefficient, Waveform):
            f = f.changed(values=new(f.values, f"values of {name}", k))
        return x._replace(operator=new(x.operator, name, k), coefficient=f)

    model, bath, changes = problem.model, problem.model.bath, dict[str, Any]()
    for name in "drives", "c_ops":
        changes[name] = tuple(term(x, name, k) for k, x in enumerate(getattr(model, name)))
    for name in "pulses", "sequence":
        pulses = enumerate(getattr(model, name))
        changes[name] = tuple(Pulse(t, new(unitary, name, k)) for k, (t, unitary) in pulses)
    pairs = bath.pairs and bath.pairs.changed(tensors=new(bath.pairs.tensors, "pairs"))
    bath = bath.changed(pairs=pairs, **attributes(bath, "coupling", "field", "quadrupole", "_tilt"))
    model = model.changed(bath=bath, **changes, **attributes(model, *HERMITIAN, "_frame"))
    observables = replace(problem.observables, **attributes(problem.observables, "operators"))
    return replace(problem, model=model, observables=observables, **attributes(problem, "state"))
