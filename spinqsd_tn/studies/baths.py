"""The mean over random baths."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model import checks
from spinqsd_tn.model.model import Model
from spinqsd_tn.results.sampling import SIGMAS
from spinqsd_tn.studies import sweep
from spinqsd_tn.studies.points import PointSolver
from spinqsd_tn.studies.solve import warn

if TYPE_CHECKING:
    import xarray


def bath_average(
    make_model: Callable[..., Model],
    state: Any,
    tlist: Any,
    e_ops: Any = None,
    *,
    baths: int | range,
    parameters: Mapping[str, Iterable[Any]] | None = None,
    method: Method | None = None,
    tol: float | None = None,
    ntraj: int | range | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """Average over random baths, such as placements of nuclei on a lattice.

    The arguments that are not listed here are those of `sweep`.

    Args:
        make_model: Takes a seed, draws a bath from it, and returns a `Model`. With `parameters`,
            it is called as `make_model(seed, **point)`.
        baths: The number of baths, at least two, or a `range` of their seeds.
        tol: Holds for each bath. It does not choose the number of baths.

    Returns:
        A dataset like that of `sweep`, with the mean as `expect`, its `stderr`, and the values
        `by_bath`. If the baths have an `error`, the mean has one too, which includes their
        scatter. With `parameters`, it also holds the `difference` from the first point and its
        `difference_stderr`.

    >>> import spinqsd_tn as sq
    >>> def model(seed):
    ...     g = np.random.default_rng(seed).normal(size=4)
    ...     return sq.Model(0 * sq.sigmaz(), [0, 0, sq.sigmaz()], sq.SpinBath(g, 0 * g, beta=0))
    >>> bath_average(model, [1, 1], [0, 1], [sq.sigmax()], baths=3).by_bath.shape
    (3, 1, 2)
    """
    from scipy.special import ndtr, stdtrit

    sweep.check_maker(make_model)
    axes = {} if parameters is None else sweep.axes_of(parameters, "bath by_bath")
    seeds = baths if isinstance(baths, range) else range(checks.whole_number(baths, "baths", 2))
    if len(seeds[:2]) < 2 or min(seeds[0], seeds[-1]) < 0 or seeds[sweep.MAX_POINTS :]:
        raise ValueError(f"baths must be from 2 to {sweep.MAX_POINTS:,} seeds from 0, not {baths}.")

    def whatever_the_bath(value: Any) -> Any:
        return (lambda bath, **point: value(**point)) if sweep.varies(value) else value

    all_axes = sweep.axes_of(axes | {"bath": seeds})
    shared = state, whatever_the_bath(tlist), whatever_the_bath(e_ops)
    solver = PointSolver("bath_average", method, tol, ntraj, options)
    each = sweep.solve_grid(solver, lambda bath, **x: make_model(bath, **x), all_axes, shared)
    warn(solver.first_warnings())
    if "bath" in each.time.dims:
        each = each.assign_coords(time=each.time.isel(bath=0, drop=True))

    def mean(values: "xarray.DataArray") -> "xarray.DataArray":
        return values.mean("bath", skipna=False)

    def scatter(values: "xarray.DataArray") -> "xarray.DataArray":
        return (mean(abs(values - mean(values)) ** 2) / (len(seeds) - 1)) ** 0.5

    # The baths share their random numbers, so the scatter may not show that noise.
    data, noise = each.drop_dims("bath"), mean(each.stderr)
    data["expect"], data["by_bath"] = mean(each.expect), each.expect
    data["stderr"] = np.hypot(scatter(each.expect), noise)
    if "error" in each:
        sigmas = stdtrit(len(seeds) - 1, ndtr(SIGMAS))  # Student's t, since the baths may be few
        data["error"] = mean(each.error) + sigmas * scatter(each.expect)
    if "unreacted" in each:
        data["unreacted"] = mean(each.unreacted)
    if axes:
        first = dict.fromkeys(axes, 0)
        gaps = each.expect.copy(data=each.expect.values - each.expect[first].values)
        data["difference"] = mean(gaps)
        data["difference_stderr"] = np.hypot(scatter(gaps), noise + noise[first].values)
        data["difference_stderr"][first] *= 0
    return data
