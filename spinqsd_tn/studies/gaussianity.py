"""The paper's closing question: when is a spin bath Gaussian?"""

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spinqsd_tn.methods import catalogue
from spinqsd_tn.methods.base import Method
from spinqsd_tn.model import checks
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.observables import Observables
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import plots
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.tally import Moments
from spinqsd_tn.run.options import Options
from spinqsd_tn.studies.solve import prepare, warn
from spinqsd_tn.tolerance.estimate import DEFAULT_TOL

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Gaussianity:
    """The dynamics in a spin bath beside that in its Gaussian counterpart.

    Attributes:
        spin: The `Result` in the spin bath.
        gaussian: The `Result` in the Gaussian bath.
        times: The output times, (T,).
        distance: The trace distance between the two states, (T,).
        distance_error: The estimated error of `distance`, from those of both results.
    """

    spin: Result
    gaussian: Result
    times: np.ndarray
    distance: np.ndarray
    distance_error: np.ndarray

    def __repr__(self) -> str:
        reached = self.times[np.isfinite(self.distance)]
        if len(reached) < min(len(self.times), 2):
            return "The timeout came before both baths had reached a time."
        k, cut = int(np.nanargmax(self.distance)), len(reached) < len(self.times)
        text = (
            f"The Gaussian bath is off by a trace distance of up to {self.distance[k]:.3g} "
            f"± {self.distance_error[k]:.2g}, at t = {self.times[k]:g}."
        )
        return f"{text} The timeout left the times after {reached[-1]:g} unknown." if cut else text

    def plot(self) -> "Figure":
        """Draw both dynamics, and below them the distance."""
        import matplotlib.pyplot as plt

        figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
        self.spin.plot(top)
        for mean in self.gaussian._curves()[1]:
            top.plot(self.times, mean.real, "k--", lw=1)
        top.set(xlabel="", title="spin bath, and dashed, Gaussian bath")
        plots.band(bottom, self.times, self.distance, self.distance_error, color="black")
        bottom.set(xlabel="time", ylabel="trace distance")
        return figure


def gaussianity(
    model: Model,
    state: Any,
    tlist: Any,
    e_ops: Any = None,
    *,
    method: Method | None = None,
    tol: float = DEFAULT_TOL,
    ntraj: int | None = None,
    **options: Any,
) -> Gaussianity:
    """Solve a model, and the same system in the bosonic bath with its mean and correlations.

    Both are refined to `tol`, in `e_ops` and in the entries of ρ. `method` and `ntraj` are for
    the spin bath. The other keywords are those of `solve`, without `keep_runs`, `bath_spins` and
    `checkpoint`.

    >>> import spinqsd_tn as sq
    >>> model = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.5, 0.5], [1, 2]))
    >>> gaussianity(model, [1, 0], [0, 2, 4]).distance.round(1)
    array([0. , 0. , 0.1])
    """
    asked = Problem.parse(model, state, tlist, e_ops)
    settings = Options.among(options, "gaussianity", ("keep_runs", "bath_spins", "checkpoint"))
    d, wanted = model.dimension, asked.observables
    if wanted.bath_terms:
        raise ValueError(
            "gaussianity compares states of the system, so e_ops cannot act on the bath."
        )
    entries = np.eye(d * d).reshape(-1, d, d).swapaxes(1, 2)
    integrated, kinds = (np.pad(x, (0, d * d)) for x in (wanted.integrated, wanted.kinds))
    operators = np.concatenate([wanted.operators, entries])
    both = Observables(None, operators, integrated, kinds, wanted.functions)
    spins = asked.model.bath.changed(_continua=())
    # The spins as they are: how far they are from a continuum is what this study measures.
    problem = replace(asked, model=asked.model.changed(bath=spins), observables=both)
    bosons = catalogue.in_the_gaussian_bath(problem)
    halfway = replace(settings, deadline=(settings.deadline + time.time()) / 2)
    tol = checks.positive_number(tol, "tol")
    in_spins = prepare(problem, method, tol, ntraj, halfway)
    in_bosons = prepare(problem, bosons, tol, None, settings)
    (spin, spin_warnings), (gaussian, gaussian_warnings) = in_spins(), in_bosons()
    warnings = [f"In the spin bath: {x}" for x in spin_warnings]
    warn(warnings + [f"In the Gaussian bath: {x}" for x in gaussian_warnings])

    gap = spin.states - gaussian.states
    distance = abs(np.linalg.eigvalsh(np.nan_to_num(gap))).sum(1) / 2 + 0 * gap[:, 0, 0].real
    # The trace norm is at most √d times the Frobenius norm.
    sizes = (np.linalg.norm(result.error[len(wanted) :], axis=0) for result in (spin, gaussian))
    error = np.sqrt(d) / 2 * np.sum(list(sizes), 0)
    spin, gaussian = _as_asked(spin, wanted), _as_asked(gaussian, wanted)
    return Gaussianity(spin, gaussian, asked.times, distance, error)


def _as_asked(result: Result, wanted: Observables) -> Result:
    """Without the entries of ρ that were appended to the observables."""
    record, tally, accuracy, count = result._record, result._tally, result._accuracy, len(wanted)
    assert accuracy is not None
    names = {"operators", "integrated", "function_kinds"} & record.inputs.keys()
    inputs = record.inputs | {name: record.inputs[name][:count] for name in names}
    cut = {
        name: Moments(x.count, x.mean[:count], x.squares[:count])
        for name, x in tally.moments.items()
        if "observable" in tally.axes[name]
    }
    return Result(
        replace(record, inputs=inputs, names=wanted.names),
        replace(tally, moments=tally.moments | cut),
        replace(accuracy, budget=accuracy.budget[:, : count or None]),
    )
