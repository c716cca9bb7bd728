"""One problem over a grid of parameters, on the same random numbers."""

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
from spinqsd_tn.studies.points import PointSolver, PointValues
from spinqsd_tn.studies.solve import warn

if TYPE_CHECKING:
    import xarray

Axes = dict[str, list[Any]]  # each parameter's values
Shared = tuple[Any, Any, Any]  # the state, `tlist` and `e_ops`

MAX_POINTS = 1_000_000  # all problems are held at once, so a mistyped grid must fail early
_DATASET_NAMES = (
    "observable time output expect stderr difference difference_stderr error ntraj method"
)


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
    """Solve `make_model(**point)` at every point of a grid of parameters.

    All points use the same random numbers, so a difference between two points is far more
    accurate than either point. Points that take only milliseconds to solve exactly are solved in
    batches, on the CPU of this process.

    Args:
        make_model: Takes one value of each parameter as a keyword, and returns a `Model`.
        parameters: Each parameter's name and values. The grid has all their combinations.
        state: As in `solve`.
        tlist: As in `solve`, or a function of the parameters that returns the times. `time` is
            then a coordinate along an axis `output`.
        e_ops: As in `solve`, or a function of the parameters that returns them. Without any, the
            observables are the entries of ρ.
        options: The other keywords of `solve`, but for `keep_runs` and `bath_spins`.
            `checkpoint` names a folder, and `timeout` is shared among the points.

    Returns:
        A dataset whose axes are the parameters, `observable` and `time`. It holds

        - `expect` and `stderr`, and the `error` if `solve` gives one;
        - the `difference` from the first point, with its `difference_stderr`;
        - each point's `ntraj` and `method`;
        - for a model with a loss, `unreacted`, the trace of ρ.

        The attribute `timed_out` is 1 if the timeout cut a point short. The attribute `unchecked`
        names the settings that `error` leaves out, if there are any.

    >>> import spinqsd_tn as sq
    >>> def model(g):
    ...     return sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([g, g], [1, 2]))
    >>> data = sweep(model, {"g": [0, 0.5]}, [1, 0], [0, 3], {"z": sq.sigmaz()})
    >>> data.expect.sel(observable="z", time=3).values.round(2)
    array([-0.99, -0.65])
    """
    axes = axes_of(parameters)
    check_maker(make_model)
    solver = PointSolver("sweep", method, tol, ntraj, options)
    data = solve_grid(solver, make_model, axes, (state, tlist, e_ops))
    warn(solver.first_warnings())
    return data


def solve_grid(
    solver: PointSolver, make_model: Callable[..., Model], axes: Axes, shared: Shared
) -> "xarray.Dataset":
    points = points_of(axes)
    problems = [problem_at(point, make_model(**point), *shared) for point in points]
    check_alike(problems)

    first, rows, unchecked = None, [], []
    for result in solver.solve(problems, (f"At {point}" for point in points), paired=True):
        first = first or result
        rows.append(_row(result, first))
        unchecked.append(result.unchecked)

    columns, attributes = {name: [row[name] for row in rows] for name in rows[0]}, solver.attributes
    if all(names is None for names in unchecked):
        del columns["error"]
    elif left_out := sorted({name for names in unchecked for name in names or ()}):
        attributes["unchecked"] = ", ".join(left_out)
    return dataset(axes, problems, callable(shared[1]), columns).assign_attrs(attributes)


def _row(result: Result, first: Result) -> dict[str, Any]:
    values, difference = PointValues.of(result), pairs.difference(result, first)
    return {
        "expect": values.expect,
        "stderr": values.stderr,
        "difference": result._typed(difference.mean),
        "difference_stderr": difference.stderr,
        "ntraj": result.ntraj,
        "method": repr(result.method),
        "unreacted": values.unreacted,
        "error": np.nan * values.stderr if values.error is None else values.error,
    }


def check_maker(make_model: Any) -> None:
    if not callable(make_model):
        raise TypeError(f"make_model must be a function that returns a Model, not {make_model!r}.")


def points_of(axes: Axes) -> list[dict[str, Any]]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def problem_at(point: dict[str, Any], model: Model, state: Any, tlist: Any, e_ops: Any) -> Problem:
    return Problem.parse(model, state, *(x(**point) if varies(x) else x for x in (tlist, e_ops)))


def varies(argument: Any) -> bool:
    """Whether it is a function of the point. A QuTiP operator is callable too, but is not one."""
    return callable(argument) and not hasattr(argument, "dims")


def check_alike(problems: list[Problem]) -> None:
    if len({len(problem.times) for problem in problems}) > 1:
        raise ValueError("tlist must give the same number of times at every point.")
    if len({tuple(problem.observables.keys) for problem in problems}) > 1:
        raise ValueError("e_ops must give the same keys, in one order, at every point.")


def dataset(
    axes: Axes, problems: list[Problem], times_vary: bool, columns: Mapping[str, Any]
) -> "xarray.Dataset":
    """Each column holds one value for each point."""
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


def axes_of(parameters: Mapping[str, Iterable[Any]], reserved: str = "") -> Axes:
    """Check the parameters. None may have a name that the dataset needs, or a `reserved` one."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise TypeError("parameters must map each name to its values, as in {'angle': angles}.")
    axes: Axes = {}
    for name, values in parameters.items():
        if not isinstance(name, str) or name in f"{_DATASET_NAMES} {reserved}".split():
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
