"""The mean over all directions of a field."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model import checks
from spinqsd_tn.model.model import Model
from spinqsd_tn.studies import sweep
from spinqsd_tn.studies.directions import DirectionSolver, Solution, WeightedSum
from spinqsd_tn.studies.patches import Fit, Patch, to_halve
from spinqsd_tn.studies.points import PointSolver
from spinqsd_tn.studies.solve import warn
from spinqsd_tn.tolerance.estimate import DEFAULT_TOL

if TYPE_CHECKING:
    import xarray

_LEAST_DEGREE = 9  # which resolves the harmonics of order 4, the first that a cubic system has
_MOST_DEGREE = 149  # beyond, Legendre's functions overflow
_MOST_DIRECTIONS = 100_000  # minutes for the smallest models. It stops a tol that cannot be met
_ASYMMETRY = 0.01  # of tol. One direction is checked, and others may be far less symmetric
_RESERVED = "direction axis vector weight by_direction quadrature_error"


def powder_grid(degree: int, *, hemisphere: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (n, 3) and weights (n,) that average every polynomial of this degree exactly.

    The rule is Gauss's in cos θ and even in φ, with (degree + 1)²/2 directions for an odd degree.

    Args:
        degree: At most 149. An even one gives the rule of the next.
        hemisphere: Keep one of each two opposite directions, with the weight of both. That
            averages a function that is the same at both.

    >>> directions, weights = powder_grid(5, hemisphere=True)
    >>> len(weights), round(float(weights @ directions[:, 0] ** 4), 12)
    (9, 0.2)
    """
    if checks.whole_number(degree, "degree") > _MOST_DEGREE:
        raise ValueError(f"degree must be at most {_MOST_DEGREE}, not {degree}.")
    rings = degree // 2 + 1
    heights, shares = np.polynomial.legendre.leggauss(rings)
    z, phi = np.repeat(heights, 2 * rings), np.tile(np.arange(0.5, 2 * rings) / rings, rings)
    kept = (z > 0) | ((z == 0) & (phi < 1)) | (not checks.flag(hemisphere, "hemisphere"))
    across, weights = np.sqrt(1 - z**2) * np.exp(1j * np.pi * phi), np.repeat(shares, 2 * rings)
    return np.column_stack([across.real, across.imag, z])[kept], weights[kept] / weights[kept].sum()


def powder_average(
    make_model: Callable[..., Model],
    state: Any,
    tlist: Any,
    e_ops: Any = None,
    *,
    parameters: Mapping[str, Iterable[Any]] | None = None,
    degree: int | None = None,
    hemisphere: bool = False,
    method: Method | None = None,
    tol: float | None = None,
    ntraj: int | range | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """Average over all directions of a field, as in a powder or a frozen solution.

    Directions are added where the results vary, until the error of the quadrature is below `tol`,
    or 0.01 without one. A warning tells if the timeout, or a limit of 100,000 directions, comes
    first. The arguments that are not listed here are those of `sweep`.

    Args:
        make_model: Takes a unit vector, and returns a `Model`. With `parameters`, it is called as
            `make_model(direction, **point)`.
        degree: Use the fixed `powder_grid` of this degree instead, from 9 on. Its error is
            estimated from its own directions, and so misses any feature between them.
        hemisphere: Solve half the directions, for a model in which reversing the field changes
            nothing. One more direction checks that.

    Returns:
        A dataset like that of `sweep`. It holds

        - the mean as `expect`, with its `stderr` and its `quadrature_error`;
        - the `error` that includes both, if each direction has an `error`;
        - the values `by_direction`, and each direction's `vector` and `weight`;
        - with `parameters`, the `difference` from the first point and its `difference_stderr`;
        - for a model with a loss, `unreacted`.

    >>> import spinqsd_tn as sq
    >>> def model(direction):
    ...     H = np.tensordot(direction, sq.jmat(0.5), 1)
    ...     return sq.Model(H, [0, 0, 0], sq.SpinBath([], []))
    >>> powder_average(model, [1, 0], [0, np.pi], [sq.sigmaz()]).expect.values.round(3)
    array([[ 1.   , -0.333]])
    """
    sweep.check_maker(make_model)
    axes = {} if parameters is None else sweep.axes_of(parameters, _RESERVED)
    aim = DEFAULT_TOL if tol is None else checks.positive_number(tol, "tol")
    hemisphere = checks.flag(hemisphere, "hemisphere")
    points = PointSolver("powder_average", method, tol, ntraj, options)
    solver = DirectionSolver(points, make_model, axes, (state, tlist, e_ops))
    if degree is None:
        quadrature = _refined(solver, aim, hemisphere)
    else:
        degree = checks.whole_number(degree, "degree", _LEAST_DEGREE)
        quadrature = _on_grid(solver, degree, hemisphere)
    warn(_warnings(quadrature, tol, degree, points.timed_out) + points.first_warnings())

    mean, unresolved = quadrature.mean, quadrature.error + quadrature.asymmetry
    columns = {"expect": mean.expect, "stderr": mean.stderr, "quadrature_error": unresolved}
    columns["unreacted"] = mean.unreacted
    if mean.error is not None:
        columns["error"] = mean.error + unresolved
    if axes:
        columns["difference"] = mean.expect - mean.expect[0]
        columns["difference_stderr"] = mean.difference_stderr
    data = sweep.dataset(axes, solver.problems, callable(tlist), columns)
    *_, observable, time = data.expect.dims
    values = mean.values.swapaxes(0, 1).reshape(*data.expect.shape[:-2], -1, *mean.expect.shape[1:])
    data["by_direction"] = (*axes, "direction", observable, time), values
    vector, weight = (("direction", "axis"), mean.directions), ("direction", mean.weights)
    data = data.assign_coords(axis=list("xyz"), vector=vector, weight=weight)
    return data.assign_attrs(points.attributes)


class _Quadrature(NamedTuple):
    """The errors are by point, observable and time."""

    mean: WeightedSum
    error: np.ndarray
    excess: np.ndarray  # the part of it that the errors of the directions do not explain
    asymmetry: np.ndarray  # half of what reversing one direction changed, beyond those errors


def _warnings(
    quadrature: _Quadrature, tol: float | None, degree: int | None, timed_out: bool
) -> list[str]:
    aim, asymmetry = tol or DEFAULT_TOL, quadrature.asymmetry.max()
    if asymmetry > _ASYMMETRY * aim:
        change = f"{2 * asymmetry:.2g}"
        return [f"Reversing a direction changes a value by {change}. Drop hemisphere=True."]
    worst = np.fmax.reduce(quadrature.excess + quadrature.asymmetry, None)
    if not worst > aim:
        return []
    grid = f"degree={degree}" if degree else f"{len(quadrature.mean.weights)} directions"
    way_out = "Raise degree, or leave it out." if degree else "Raise tol, or end tlist sooner."
    return [
        f"With {grid}, the mean over the directions may be off by {worst:.2g}, which is more than "
        f"{'tol=' if tol else ''}{aim:g}. {'Raise timeout.' if timed_out else way_out}"
    ]


def _on_grid(solver: DirectionSolver, degree: int, hemisphere: bool) -> _Quadrature:
    directions, weights = powder_grid(degree, hemisphere=hemisphere)
    middle = len(directions) // 2 + 1  # a direction on no axis or plane of the frame
    asked = np.vstack([directions, -directions[[middle] * hemisphere]])
    (solution,) = solver.solve([(asked, weights)])
    # The error comes from orders twice as high, and is estimated by the size of these. Unlike the
    # difference between two grids, a sum of many squares does not vanish by chance.
    harmonics = _harmonics(directions, degree // 2, hemisphere) * weights
    error = np.linalg.norm(np.tensordot(harmonics, solution.sum.values, 1), axis=0)
    return _Quadrature(solution.sum, error, error, _asymmetry(solution, middle) * hemisphere)


def _refined(solver: DirectionSolver, aim: float, hemisphere: bool) -> _Quadrature:
    fits, sums, copies = dict[Patch, Fit](), dict[Patch, WeightedSum](), 1 + hemisphere

    def add(patch: Patch, solution: Solution, parent: Fit | None) -> None:
        values, margin = solution.values[: len(patch.angles)], solution.margin.ravel()
        fits[patch] = Fit.of(patch, values.reshape(len(values), -1), margin, parent)
        sums[patch] = solution.sum

    octants = Patch.octants(aim, hemisphere)
    rules = [(patch.directions, copies * patch.weights) for patch in octants]
    middle = len(rules[0][0]) - octants[0].side  # a probe, so on no axis or plane of the frame
    rules[0] = np.vstack([rules[0][0], -rules[0][0][[middle] * hemisphere]]), rules[0][1]
    solutions = solver.solve(rules)
    asymmetry = _asymmetry(solutions[0], middle) * hemisphere
    for patch, solution in zip(octants, solutions, strict=True):
        add(patch, solution, None)

    most = min(_MOST_DIRECTIONS, sweep.MAX_POINTS // len(solver.points))
    waiting = to_halve(fits, aim / copies)
    while waiting and solver.count < most and not solver.timed_out:
        patch, axes = waiting.popitem()
        halves = patch.halved(axes)
        try:
            solutions = solver.solve([(half.directions, copies * half.weights) for half in halves])
        except TimeoutError:  # the whole patch is better than halves that were cut short
            break
        parent, _ = fits.pop(patch), sums.pop(patch)
        for half, solution in zip(halves, solutions, strict=True):
            add(half, solution, parent)
        waiting = waiting or to_halve(fits, aim / copies)
    mean = WeightedSum.joined(list(sums.values()))
    errors = copies * np.sum([(fit.error, fit.excess) for fit in fits.values()], 0)
    error, excess = errors.reshape(2, *mean.expect.shape) + 0 * abs(mean.expect)  # NaN stays so
    return _Quadrature(mean, error, excess, asymmetry)


def _asymmetry(solution: Solution, index: int) -> np.ndarray:
    """Half the gap between that direction and the last one, beyond their errors."""
    return np.fmax(abs(solution.values[-1] - solution.values[index]) / 2 - solution.margin, 0)


def _harmonics(directions: np.ndarray, highest: int, hemisphere: bool) -> np.ndarray:
    """The real harmonics, of unit mean square, of the two highest orders that the grid resolves."""
    from scipy.special import lpmv

    phi, rows = np.arctan2(directions[:, 1], directions[:, 0]), []
    for order in (x for x in (highest - 1, highest) if not (hemisphere and x % 2)):
        for m in range(order + 1):
            ratio = math.exp((math.lgamma(order - m + 1) - math.lgamma(order + m + 1)) / 2)
            polar = math.sqrt(2 * order + 1) * ratio * lpmv(m, order, directions[:, 2])
            wave = math.sqrt(2) * np.exp(1j * m * phi)
            rows += [polar * wave.real, polar * wave.imag] if m else [polar]
    return np.array(rows)
