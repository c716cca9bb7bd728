"""The mean over all directions of a field."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model import checks
from spinqsd_tn.model.model import Model
from spinqsd_tn.results import pairs
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.tally import Moments
from spinqsd_tn.run.doubts import TimeoutDoubt
from spinqsd_tn.studies import sweep
from spinqsd_tn.studies.points import first_of, in_folder, options_of, solved
from spinqsd_tn.studies.solve import DEFAULT_TOL, warn

if TYPE_CHECKING:
    import xarray

_LEAST_DEGREE = 9  # which resolves the harmonics of order 4, the first that a cubic system has
_MOST_DEGREE = 149  # beyond, Legendre's functions overflow
_TAKEN = "direction axis vector weight by_direction quadrature_error"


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
    degree: int = 15,
    hemisphere: bool = False,
    method: Method | None = None,
    tol: float | None = None,
    ntraj: int | range | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """The mean of the results of `make_model(direction)` over the unit vectors of a `powder_grid`.

    With `parameters`, that is `make_model(direction, **point)` at each point of their grid. The
    other arguments are those of `sweep`. It warns if the quadrature's estimated error exceeds
    `tol`, or 0.01 without one.

    Args:
        degree: That of the grid, from 9 on.
        hemisphere: Solve half the directions, where reversing one changes nothing. That is checked
            at one more direction.

    Returns:
        A dataset like that of `sweep`, with the mean as `expect`, its `stderr`, the
        `quadrature_error`, and with `tol` the `error` that includes both. It also holds the values
        `by_direction`, and each direction's `vector` and `weight`. With `parameters` it has the
        `difference` from the first point and its `difference_stderr`, and with a loss `unreacted`.

    >>> import spinqsd_tn as sq
    >>> def model(direction):
    ...     H = np.tensordot(direction, sq.jmat(0.5), 1)
    ...     return sq.Model(H, [0, 0, 0], sq.SpinBath([], []))
    >>> powder_average(model, [1, 0], [0, np.pi], [sq.sigmaz()]).expect.values.round(3)
    array([[ 1.   , -0.333]])
    """
    sweep.check_maker(make_model)
    axes = {} if parameters is None else sweep.axes_of(parameters, _TAKEN)
    order = checks.whole_number(degree, "degree", _LEAST_DEGREE) // 2
    directions, weights = powder_grid(degree, hemisphere=hemisphere)
    settings, points = options_of(options, "powder_average"), sweep.points_of(axes)
    opposite = len(directions) // 2 + 1  # a direction on no axis or plane of the frame
    asked = np.vstack([directions, -directions[opposite]]) if hemisphere else directions
    if len(points) * len(asked) > sweep.MAX_POINTS:
        raise ValueError(f"With degree={degree}, the sweep has over {sweep.MAX_POINTS:,} points.")
    problems = [
        sweep.problem_at(point, make_model(direction.copy(), **point), state, tlist, e_ops)
        for point, direction in itertools.product(points, asked)
    ]
    sweep.check_alike(problems)
    settings = in_folder(settings, options.get("checkpoint"))

    doubts: list[str] = []
    columns: dict[str, list[Any]] = {}
    results, first, timed_out = solved(problems, method, tol, ntraj, settings, True), None, False
    harmonics = _harmonics(directions, order, hemisphere)

    def results_at(point: dict[str, Any], vectors: np.ndarray) -> Iterator[Result]:
        nonlocal timed_out
        for direction, (result, found) in zip(vectors, results, strict=False):
            place = point | {"direction": direction.round(3).tolist()}
            doubts.extend(f"At {place}: {doubt}" for doubt in found)
            timed_out |= any(isinstance(doubt, TimeoutDoubt) for doubt in found)
            yield result

    by_direction, uneven = [], 0.0
    for point in points:
        own = _Average.of(results_at(point, directions), weights)
        first, unresolved = first or own, _unresolved(own.values, weights, harmonics)
        for result in results_at(point, asked[len(weights) :]):
            gap = abs(_values(result) - own.values[opposite]) / 2
            gap = np.fmax(gap - (_margin(result) + own.margins[opposite]) / 2, 0)
            unresolved, uneven = unresolved + gap, max(uneven, gap.max())
        found = {"expect": own.mean, "stderr": own.stderr, "quadrature_error": unresolved}
        found |= {"unreacted": own.unreacted}
        if own.error is not None:
            found["error"] = own.error + unresolved
        if axes:
            found |= {"difference": own.mean - first.mean, "difference_stderr": own.beside(first)}
        for name, value in found.items():
            columns.setdefault(name, []).append(value)
        by_direction.append(own.values)

    aim, worst = tol or DEFAULT_TOL, np.fmax.reduce(columns["quadrature_error"], None)
    coarse = [
        f"With degree={degree}, the mean over the directions may be off by {worst:.2g}, which is "
        f"more than {'tol=' if tol else ''}{aim:g}. Raise degree."
    ]
    if uneven > aim / 100:  # at one direction, so the others may well exceed it
        coarse = [
            f"Reversing a direction changes a value by {2 * uneven:.2g}. Drop hemisphere=True."
        ]
    warn(coarse * bool(worst > aim or uneven > aim / 100) + first_of(doubts))

    data = sweep.dataset(axes, problems[:: len(asked)], callable(tlist), columns)
    *_, observable, time = data.expect.dims
    shape = *data.expect.shape[:-2], *by_direction[0].shape
    data["by_direction"] = (*axes, "direction", observable, time), np.reshape(by_direction, shape)
    data = data.assign_coords(
        axis=list("xyz"), vector=(("direction", "axis"), directions), weight=("direction", weights)
    )
    return data.assign_attrs(seed=str(settings.seed), timed_out=int(timed_out))


class _Average(NamedTuple):
    values: np.ndarray  # (n, K, T)
    margins: np.ndarray  # within which each is right, as far as that is known
    mean: np.ndarray
    bound: np.ndarray  # on its standard error, however the directions are correlated
    runs: np.ndarray | None  # the mean over the directions in each run, if all have the same runs
    error: np.ndarray | None
    unreacted: np.ndarray

    @classmethod
    def of(cls, results: Iterable[Result], weights: np.ndarray) -> "_Average":
        rows, numbers, runs = [], set(), np.zeros(())
        for result, weight in zip(results, weights, strict=True):
            error = None if result._accuracy is None else result._accuracy.error
            left = result.states.trace(0, 1, 2).real
            rows.append((_values(result), _margin(result), pairs.values(result)[1], error, left))
            if result._record.sampled:
                kept = result._tally.runs.get("number", np.zeros(0))
                numbers.add(kept.tobytes() if len(kept) == result.ntraj > 0 else None)
                if len(numbers) == 1 and None not in numbers:
                    runs = runs + weight * pairs.runs(result)
        values, margins, stderr, errors, unreacted = map(np.array, zip(*rows, strict=True))

        def mean(array: np.ndarray) -> np.ndarray:
            return np.tensordot(weights, array, 1)

        paired = runs if len(numbers) == 1 and None not in numbers else None
        total = None if rows[0][3] is None else mean(errors)
        return cls(values, margins, mean(values), mean(stderr), paired, total, mean(unreacted))

    @property
    def stderr(self) -> np.ndarray:
        return self.bound if self.runs is None else Moments.of(self.runs).stderr

    def beside(self, other: "_Average") -> np.ndarray:
        """The standard error of their difference, or a bound on it."""
        if self is other:
            return 0 * self.stderr
        if self.runs is None or other.runs is None or len(self.runs) != len(other.runs):
            return self.stderr + other.stderr
        return Moments.of(self.runs - other.runs).stderr


def _values(result: Result) -> np.ndarray:
    mean, observables = pairs.values(result)[0], result._record.observables
    return np.array(observables.rows(mean)) if observables else mean


def _margin(result: Result) -> np.ndarray:
    return 4 * pairs.values(result)[1] if result._accuracy is None else result._accuracy.error


def _harmonics(directions: np.ndarray, highest: int, hemisphere: bool) -> np.ndarray:
    """The real harmonics, of unit mean square, of the two highest orders that the grid resolves."""
    from scipy.special import lpmv

    phi, found = np.arctan2(directions[:, 1], directions[:, 0]), []
    for order in (x for x in (highest - 1, highest) if not (hemisphere and x % 2)):
        for m in range(order + 1):
            ratio = math.exp((math.lgamma(order - m + 1) - math.lgamma(order + m + 1)) / 2)
            polar = math.sqrt(2 * order + 1) * ratio * lpmv(m, order, directions[:, 2])
            wave = math.sqrt(2) * np.exp(1j * m * phi)
            found += [polar * wave.real, polar * wave.imag] if m else [polar]
    return np.array(found)


def _unresolved(values: np.ndarray, weights: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """The error comes from orders twice as high, and is estimated by the size of these.

    Unlike the difference between two grids, a sum of many squares does not vanish by chance.
    """
    return np.linalg.norm(np.tensordot(harmonics * weights, values, 1), axis=0)
