"""Levels of the system that nothing leads to. They must not set the step, nor the round-off."""

import numpy as np

from spinqsd_tn.model.model import Model

_FAR = 1e3  # idle levels are moved only if they lie this many times further out than the others


def without_idle_levels(model: Model, state: np.ndarray) -> Model:
    """A model with the same dynamics from this state, whose idle levels lie among the others."""
    reached = np.asarray(state.any(1))
    if reached.all():
        return model
    operators = [model.static, *model.L, *model.collapse_operators]
    operators += [drive.operator for drive in model.drives]
    operators += [x for pulse in model.pulses + model.sequence for x in pulse.operators]
    linked = np.zeros(model.static.shape, bool)
    for operator in operators if model.loss is None else [*operators, model.loss]:
        linked |= (operator != 0) | (operator != 0).T
    new = reached
    while (new := linked[:, new].any(1) & ~reached).any():
        reached = reached | new

    def moved(operator: np.ndarray) -> np.ndarray:
        centre = operator.diagonal()[reached].mean() * np.eye(len(reached))
        sizes = abs(operator - centre).max(1)
        if sizes[~reached].max(initial=0) <= _FAR * sizes[reached].max():
            return operator
        return np.where(reached[:, None], operator, centre)

    return model.changed(
        static=moved(model.static),
        L=np.array([moved(operator) for operator in model.L]),
        drives=tuple(x._replace(operator=moved(x.operator)) for x in model.drives),
        loss=None if model.loss is None else moved(model.loss),
    )
