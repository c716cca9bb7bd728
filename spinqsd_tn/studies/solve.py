"""The entry point."""

import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

from spinqsd_tn.gradients.function import Differentiation
from spinqsd_tn.methods import catalogue
from spinqsd_tn.methods.base import Method
from spinqsd_tn.model import checks
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.driver import Outcome, Run
from spinqsd_tn.run.memory import check_size
from spinqsd_tn.run.options import Options, trajectory_numbers
from spinqsd_tn.tolerance.checked import checked
from spinqsd_tn.tolerance.estimate import DEFAULT_TOL
from spinqsd_tn.tolerance.refine import check_tol, refine
from spinqsd_tn.tolerance.settling import Settling

_ROOM = 6  # by which a search must be able to refine a steady state that it solves for


def solve(
    model: Model,
    state: Any,
    tlist: Any,
    e_ops: Any = None,
    *,
    method: Method | None = None,
    tol: float | None = None,
    ntraj: int | range | None = None,
    seed: int | None = None,
    keep_runs: bool = False,
    bath_spins: bool = False,
    device: Any = "auto",
    dtype: Any = "complex128",
    batch_size: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
) -> Result:
    """The dynamics of a system in its spin bath.

    Every setting left at None, the method among them, is chosen by trial runs. With `tol`, the
    estimated error ends within that. With a `method` and no `tol`, the errors of its open settings
    end within 0.01, or within the sampling error of `ntraj` trajectories if that is larger. A
    method with every setting given is run once.

    Numbers of the model, the state and `e_ops` may be tensors that require a gradient.
    `result.expect` then holds tensors, and `backward()` runs at the same settings.

    Args:
        model: What is simulated.
        state: The system's vector or density matrix at `tlist[0]`, which is normalised for you,
            or a `ThermalState`.
        tlist: The output times, increasing. A pulse at such a time acts before the output. The
            last may be `np.inf`, where all decays by a `loss`, or for the steady state of `c_ops`.
        e_ops: A dict or a list. An entry is an operator, an `Integral`, a `BathOperator`, one of
            the model's energies, or a function `f(t, rho)` of the mean state, such as the purity.
            That gets a NumPy array, and is also called on other states, to find its error.
        method: How to solve it.
        tol: A bound on the absolute error of every `e_ops` value at every time, or of the
            entries of ρ if there are none. With no `method` either, it is 0.01.
        ntraj: The number of trajectories, or a `range` of their numbers for one shard of a run.
        seed: Random numbers depend on it and on the trajectory's number alone. None draws one.
        keep_runs: Whether to keep every trajectory's values and labels.
        bath_spins: Whether to report each ⟨J_λ⟩.
        device: `"auto"`, `"cpu"`, `"cuda"`, `"cuda:1"`, or a list with one process for each.
        dtype: `"complex128"` or `"complex64"`.
        batch_size: How many trajectories advance together. It does not change them.
        executor: Where batches run: any `concurrent.futures.Executor`.
        checkpoint: A file that is saved as the run goes. The same call resumes from it.
        timeout: Seconds after which what is finished is returned, with a warning.
        progress: Whether to show a bar. The default is yes in a terminal or a notebook.

    Raises:
        ValueError, TypeError: For bad input, before any work.
        MemoryError: If the run cannot fit, with the size and a way out.
        FloatingPointError: If a trajectory stops being finite, with its number.

    >>> import spinqsd_tn as sq
    >>> model = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.3, 0.4], [1, 2]))
    >>> result = solve(model, [1, 0], [0, 1, 2], {"z": sq.sigmaz()}, tol=1e-4)
    >>> result.expect["z"].round(2)
    array([ 1.  ,  0.55, -0.33])
    """
    problem = Problem.parse(model, state, tlist, e_ops, gradients=True)
    options = Options.parse(
        seed=seed,
        keep_runs=keep_runs,
        bath_spins=bath_spins,
        device=device,
        dtype=dtype,
        batch_size=batch_size,
        executor=executor,
        checkpoint=checkpoint,
        timeout=timeout,
        progress=progress,
    )
    if method is not None:
        check_method(method, "method")
    call = Differentiation(problem, state, method, options) if problem.is_tracked else None
    result, cautions = prepare(call.problem if call else problem, method, tol, ntraj, options)()
    warn(cautions)
    return call.attached(result) if call else result


def prepare(
    problem: Problem,
    method: Method | None,
    tol: float | None,
    ntraj: int | range | None,
    options: Options,
    paired: bool = False,
) -> Callable[[], Outcome]:
    """Check the request. The function returned does the work, and gives its warnings.

    A `paired` result keeps the trajectories that `pairs.difference` needs.
    """
    numbers = trajectory_numbers(ntraj, options)
    if method is not None:
        check_method(method, "method")
    elif options.keep or isinstance(ntraj, range):
        raise ValueError(f"{'keep_runs' if options.keep else 'A range as ntraj'} needs a method.")
    if options.keep or options.bath_spins:
        problem = problem.spin_by_spin()
    if problem.settles and not _solves_directly(problem, method):
        if isinstance(ntraj, range):
            raise ValueError(
                "A range as ntraj is one shard, which cannot tell when a state settles."
            )

        def stage(finite: Problem, tol: float | None, options: Options) -> Callable[[], Outcome]:
            return prepare(finite, method, tol, ntraj, options, paired)

        tol = None if tol is None else checks.positive_number(tol, "tol")
        return Settling(problem, stage, tol or (None if method else DEFAULT_TOL), options).finish
    if method is not None and tol is None:
        run = Run(problem, method, numbers, options.pairable(problem) if paired else options)
        return checked(run, method, is_shard=isinstance(ntraj, range))
    if isinstance(ntraj, range):
        raise ValueError("A range as ntraj is one shard of a run, so tol cannot apply to it.")
    check_size(problem)
    if tol is not None:
        check_tol(tol := checks.positive_number(tol, "tol"), problem, method, options.dtype)
    count = None if numbers is None else len(numbers)
    return partial(refine, problem, method, tol or DEFAULT_TOL, count, options, paired)


def _solves_directly(problem: Problem, method: Method | None) -> bool:
    try:
        plan = (method := method or catalogue.reference_method()).resolve(problem)
        for knob in (x for x in plan.knobs if getattr(method, x.name, False) is None):
            if finer := knob.scaled(_ROOM):
                finer.method.resolve(problem)
    except ValueError:
        if problem.is_tracked:
            raise
        return False
    return True


def check_method(method: Any, name: str) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"{name} must be a value such as DirectMPS(max_bond=16), not {method!r}.")


def warn(cautions: list[str], depth: int = 0) -> None:
    """Warn once of each, at the line that called the study, or `depth` calls further up."""
    for caution in dict.fromkeys(cautions):
        warnings.warn(caution, checks.AccuracyWarning, stacklevel=3 + depth)
