"""One problem over a grid of parameters, on shared labels."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import pairs
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.doubts import TimeoutDoubt
from spinqsd_tn.studies.points import first_of, in_folder, options_of, solved
from spinqsd_tn.studies.solve import warn

if TYPE_CHECKING:
    import xarray

Axes = dict[str, list[Any]]

MAX_POINTS = 1_000_000
_TAKEN = "observable time output expect stderr difference difference_stderr error ntraj method"


def sweep(
    make_model: Callable[..., Model],
    parameters: Mapping[str, Iterable[Any]],
    state: Any,
    tlist: Any,
    e_ops: Any = None,
    *,
    method: Method | None = None,
    tol: float | None = None,
    ntraj: int | range | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """Solve `make_model(**point)` at every point of the grid of `parameters`, with one seed.

    `tlist` may be a function of the point too; `time` is then a coordinate along `output`. So may
    `e_ops`. The keywords are those of `solve`,
    without `keep_runs` and `bath_spins`. `checkpoint` names a folder, and `timeout` is shared out
    among the points. Points that `Exact` solves within milliseconds are taken in batches, on the
    CPU of this process.

    Returns:
        A dataset with the parameters as its first axes, then `observable` and `time`. It holds
        `expect`, `stderr`, the `difference` from the first point, that difference's paired
        `difference_stderr`, each point's `ntraj` and `method`, and the `error` if `solve`
        gives one.
        With a loss, `unreacted` is the trace of ρ. Without `e_ops`, the observables are the
        entries of ρ. The attribute `timed_out` is 1 if the timeout cut a point short, and
        `unchecked` names the settings that `error` leaves out, if there are any.

    >>> import spinqsd_tn as sq
    >>> def model(g):
    ...     return sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([g, g], [1, 2]))
    >>> data = sweep(model, {"g": [0, 0.5]}, [1, 0], [0, 3], {"z": sq.sigmaz()})
    >>> data.expect.sel(observable="z", time=3).values.round(2)
    array([-0.99, -0.65])
    """
    axes = axes_of(parameters)
    check_maker(make_model)
    return swept(make_model, axes, (state, tlist, e_ops), method, tol, ntraj, options, "sweep")


def swept(
    make_model: Callable[..., Model],
    axes: Axes,
    shared: tuple[Any, Any, Any],
    method: Method | None,
    tol: float | None,
    ntraj: int | range | None,
    options: dict[str, Any],
    caller: str,
) -> "xarray.Dataset":
    """`shared` is the state, `tlist` and `e_ops`."""
    settings, points = options_of(options, caller), points_of(axes)
    problems = [problem_at(point, make_model(**point), *shared) for point in points]
    check_alike(problems)
    settings = in_folder(settings, options.get("checkpoint"))

    columns: dict[str, list[Any]] = {}
    first, doubts, timed_out, unchecked = None, [], False, []
    results = solved(problems, method, tol, ntraj, settings, paired=True)
    for point, (result, found) in zip(points, results, strict=True):
        first = first or result
        doubts += [f"At {point}: {doubt}" for doubt in found]
        timed_out |= any(isinstance(doubt, TimeoutDoubt) for doubt in found)
        unchecked.append(result.unchecked)
        for name, value in _columns(result, first).items():
            columns.setdefault(name, []).append(value)
    warn(first_of(doubts), depth=1)

    attributes = {"seed": str(settings.seed), "timed_out": int(timed_out)}
    if all(names is None for names in unchecked):
        del columns["error"]
    elif left_out := sorted({name for names in unchecked for name in names or ()}):
        attributes["unchecked"] = ", ".join(left_out)
    return dataset(axes, problems, callable(shared[1]), columns).assign_attrs(attributes)


def check_maker(make_model: Any) -> None:
    if not callable(make_model):
        raise TypeError(f"make_model must be a function that returns a Model, not {make_model!r}.")


def points_of(axes: Axes) -> list[dict[str, Any]]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def problem_at(point: dict[str, Any], model: Model, state: Any, tlist: Any, e_ops: Any) -> Problem:
    return Problem.parse(model, state, *(x(**point) if varies(x) else x for x in (tlist, e_ops)))


def varies(argument: Any) -> bool:
    """One operator of QuTiP can be called too, and is refused as in `solve`."""
    return callable(argument) and not hasattr(argument, "dims")


def check_alike(problems: list[Problem]) -> None:
    if len({len(problem.times) for problem in problems}) > 1:
        raise ValueError("tlist must give the same number of times at every point.")
    if len({tuple(problem.observables.keys) for problem in problems}) > 1:
        raise ValueError("e_ops must give the same keys, in one order, at every point.")


def dataset(
    axes: Axes, problems: list[Problem], times_vary: bool, columns: dict[str, list[Any]]
) -> "xarray.Dataset":
    """From each point's problem and values."""
    import xarray

    problem, shape = problems[0], tuple(map(len, axes.values()))
    d, last = problem.model.dimension, "output" if times_vary else "time"
    names = problem.observables.keys or [f"rho[{i},{j}]" for i in range(d) for j in range(d)]
    times = np.reshape([problem.asked_times for problem in problems], (*shape, -1))
    coordinates = {
        "observable": names,
        "time": ((*axes, last), times) if times_vary else problem.asked_times,
    }
    for name, values in axes.items():
        coordinates[name] = values if np.ndim(values) == 1 else list(map(str, values))
    loses, variables = any(problem.model.loss is not None for problem in problems), {}
    for name, values in columns.items():
        array = np.reshape(values, (*shape, *np.shape(values[0])))
        if name != "unreacted":
            variables[name] = (*axes, "observable", last)[: array.ndim], array
        elif loses and name not in axes:
            variables[name] = (*axes, last), array
    return xarray.Dataset(variables, coordinates)


def axes_of(parameters: Mapping[str, Iterable[Any]], taken: str = "") -> Axes:
    if not isinstance(parameters, Mapping) or not parameters:
        raise TypeError("parameters must map each name to its values, as in {'angle': angles}.")
    axes: Axes = {}
    for name, values in parameters.items():
        if not isinstance(name, str) or name in f"{_TAKEN} {taken}".split():
            raise ValueError(f"parameters cannot have the name {name!r}.")
        listed = isinstance(values, Iterable) and not isinstance(values, str)
        room = MAX_POINTS // math.prod(len(x) for x in axes.values())
        axes[name] = list(itertools.islice(values, room + 1)) if listed else []
        if len(axes[name]) > room:
            raise ValueError(
                f"With parameters[{name!r}], the sweep has over {MAX_POINTS:,} points."
            )
        if not axes[name]:
            raise ValueError(f"parameters[{name!r}] must list one value or more, not {values!r}.")
    return axes


def _columns(result: Result, first: Result) -> dict[str, Any]:
    (mean, stderr), gap = pairs.values(result), pairs.difference(result, first)
    difference = gap.mean
    if observables := result._record.observables:
        mean, difference = (np.array(observables.rows(x)) for x in (mean, difference))
    columns: dict[str, Any] = {"expect": mean, "stderr": stderr, "difference": difference}
    columns |= {
        "difference_stderr": gap.stderr,
        "ntraj": result.ntraj,
        "method": repr(result.method),
        "unreacted": result.states.trace(0, 1, 2).real,
    }
    return columns | {"error": result._accuracy.error if result._accuracy else stderr * np.nan}
