"""The map from the system's first state to its later ones, by one solve with an ancilla."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model import checks
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.sampling import SIGMAS
from spinqsd_tn.run.options import Options
from spinqsd_tn.studies.backflow import backflow
from spinqsd_tn.studies.solve import prepare, warn
from spinqsd_tn.tolerance.estimate import DEFAULT_TOL

if TYPE_CHECKING:
    import xarray

_MOST_LEVELS = 64  # whose square is `checks.MAX_DIMENSION`


def dynamical_map(
    model: Model,
    tlist: Any,
    *,
    gate: Any = None,
    method: Method | None = None,
    tol: float | None = None,
    ntraj: int | range | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """The map Λ with ρ(t) = Λ(t) ρ(`tlist[0]`), for every state of the system.

    It is completely positive, and keeps the trace to round-off where the model does, also when it
    is sampled. The other keywords are those of `solve`, without `keep_runs` and `bath_spins`.

    Args:
        gate: The unitary to which `fidelity` refers, or a function of t that gives it. The default
            is the identity.
        tol: A bound on the error of every entry of the superoperator.

    Returns:
        A dataset over `time`. The attribute `method` has its settings.

        - `superoperator`, (time, d², d²), acts on ρ with its columns stacked, as QuTiP's does.
        - `fidelity` is that of the Choi state to the gate's. The mean over pure states is
          (d `fidelity` + 1)/(d + 1).
        - `backflow` adds up the rises of the trace distance between two states, from each time of
          `tlist` to the next, for the two that give most. For d > 2 it is a lower bound.
        - `error`, `fidelity_error` and `backflow_error` cover what `Result.error` does, or else
          the sampling alone.

    >>> import spinqsd_tn as sq
    >>> model = sq.Model(0 * sq.sigmaz(), [sq.sigmaz(), 0, 0], sq.SpinBath([1.0], 0))
    >>> data = dynamical_map(model, [0, np.pi / 2, np.pi], gate=sq.sigmaz())
    >>> data.fidelity.values.round(2), data.backflow.values.round(2)
    (array([0. , 0.5, 1. ]), array([0., 0., 1.]))
    """
    import xarray

    settings = Options.among(options, "dynamical_map", ("keep_runs", "bath_spins"))
    d = getattr(model, "dimension", 1)
    whole = Problem.parse(model, np.eye(d), tlist)
    if d > _MOST_LEVELS:
        raise ValueError(f"dynamical_map takes at most {_MOST_LEVELS} levels, and H has {d}.")
    times = whole.asked_times
    gates = np.array([_gate_at(gate, t, d) for t in times])
    problem = Problem.parse(whole.original_model.with_ancilla(d), np.eye(d).ravel(), times)
    if tol is not None or method is None:
        tol = checks.positive_number(DEFAULT_TOL if tol is None else tol, "tol") / d
    result, warnings = prepare(problem, method, tol, ntraj, settings)()
    warn([f"For the Choi state, whose entries are the map's over {d}: {x}" for x in warnings])

    choi = d * result.states.reshape(-1, d, d, d, d)  # Λ(|a⟩⟨b|)[s, t] at [s, a, t, b]
    if _keeps_the_trace(whole):
        choi = _normalised(choi)
    # Normalising mixes the errors of the entries, so each gets the largest.
    stderr = d * result._stderr("states").max((1, 2))
    error = SIGMAS * stderr if result.error is None else d * result.error.max((1, 2))
    superoperator = choi.transpose(0, 3, 1, 4, 2).reshape(-1, d * d, d * d)
    fidelity = np.einsum("ksa,ksatb,ktb->k", gates.conj(), choi, gates).real / d**2
    rises, rises_error = backflow(choi, stderr, error)
    axes = "time", "output", "input"
    variables = {
        "superoperator": (axes, superoperator),
        "error": (axes, error[:, None, None] * np.ones(superoperator.shape)),
        "fidelity": ("time", fidelity),
        "fidelity_error": ("time", error * abs(gates).sum((1, 2)) ** 2 / d**2),
        "backflow": ("time", rises),
        "backflow_error": ("time", rises_error),
    }
    attributes = {"method": repr(result.method), "ntraj": result.ntraj, "seed": str(result.seed)}
    return xarray.Dataset(variables, {"time": times}, attributes)


def _gate_at(gate: Any, t: float, d: int) -> np.ndarray:
    value = np.eye(d) if gate is None else gate(t) if checks.is_function(gate) else gate
    matrix = checks.matrix(value, "gate", d)
    if (deviation := abs(matrix.conj().T @ matrix - np.eye(d)).max()) > checks.forgiven(value):
        raise ValueError(f"gate is not unitary (largest deviation {deviation:.3g}).")
    return matrix


def _keeps_the_trace(problem: Problem) -> bool:
    totals = ((x.operators.conj().mT @ x.operators).sum(0) for x in problem.pulses if x.is_channel)
    complete = all(abs(x - np.eye(len(x))).max() <= checks.ROUND_OFF for x in totals)
    return problem.model.loss is None and complete


def _normalised(choi: np.ndarray) -> np.ndarray:
    """Λ(A ρ A†), with the A that makes it keep the trace: Eq. (72) of the theory."""
    known = np.isfinite(choi).all((1, 2, 3, 4))
    weights, basis = np.linalg.eigh(np.einsum("ksasb->kab", choi[known]))
    if (weights <= checks.ROUND_OFF).any():
        raise ValueError("So few trajectories leave a state of the system unsampled. Raise ntraj.")
    A, choi = basis / np.sqrt(weights)[:, None] @ basis.conj().mT, choi.copy()
    choi[known] = np.einsum("kac,ksctd,kdb->ksatb", A, choi[known], A, optimize=True)
    return choi
