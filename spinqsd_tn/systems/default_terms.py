"""The terms that `CentralSpin`'s arguments leave open, chosen by a problem's times and pulses."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bilinear import MAX_PAIRS
from spinqsd_tn.model.checks import AccuracyWarning
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.tracking import detached
from spinqsd_tn.systems import probes
from spinqsd_tn.systems.centre import NO_PAIRS, CentreTerms
from spinqsd_tn.systems.couplings import all_pairs

_NEGLIGIBLE = 1e-3  # a change of the coherence: a tenth of the default tol
_BEYOND_THE_RANGE = 2.5e-3  # a quarter of it, since the pairs kept grow as its inverse
_FAILED = 7.5e-3  # the rest of it
_FEWEST_PAIRS = 256  # so few cost nothing, and a small bath then has all
_FELT = 0.03  # a phase, whose square is negligible
# A mean field over a coupling. Round bismuth in silicon, the range of `_measured_pairs` changed
# an echo by up to 0.003 at a quarter of this, 0.007 at twice it, and 0.17 at 12 times it.
_RIVALS = 1e-3
_DECIDES = 0.1  # the same. Its square is the share of the pairs' effect that no probe sees
_WINDOWS = 8  # of the run, each of which is probed at two times
# These five bound the time that a probe takes.
_MOST_TIMES = 512  # outputs among which the revivals of an echo are sought
_MOST_SINGLES = 256  # nuclei that show where an echo revives
_MOST_ENTRIES = 2**15  # of the Hamiltonians of one shell's pairs
_MOST_STATES = 32  # of the nuclei that are solved with all of the centre's levels,
_MOST_JOINT = 640  # and of both together


class TermChoices(NamedTuple):
    """The arguments of `CentralSpin`, where None leaves the choice to the run."""

    secular: bool | None
    mediated: bool | None
    reach: float | None  # the distance up to which dipoles couple, which may be infinite


class NuclearBath(SpinBath):
    """A bath whose last terms `Problem.parse` settles. So it serves in a user's own model too."""

    _centre: CentreTerms
    _choices: TermChoices
    _free: Model  # with the terms of second order, and the pairs that the arguments decide

    @classmethod
    def model_of(cls, centre: CentreTerms, choices: TermChoices) -> Model:
        bath, free = cls.__new__(cls), centre.model(_decided_pairs(centre, choices))
        bath._freeze(**vars(free.bath), _centre=centre, _choices=choices, _free=free)
        return free.changed(bath=bath)

    def settled(self, model: Model, times: np.ndarray) -> Model:
        """The model, which has this bath, with the terms that matter at these times."""
        centre, choices, free = self._centre, self._choices, self._free
        model, duration = model.changed(bath=free.bath), float(times[-1] - times[0])
        if centre.second is not None and np.array_equal(model.L, free.L):
            change = centre.second.rate * duration if centre.second.rate else 0
            if choices.mediated is None and change <= _NEGLIGIBLE:
                centre = centre._replace(second=None)
                plain = centre.model(_decided_pairs(centre, choices))
                model = model.changed(static=model.static - free.static, L=plain.L, bath=plain.bath)
            elif choices.secular is None and change > _FAILED and _dephases(model, times):
                _check_two_levels(centre, model, times)
        if model.bath.pairs or choices.reach is not None or len(centre.coupled) < 2:
            return model
        with torch.no_grad():
            spins = _chosen_pairs(centre, model, times)
        if not len(spins) and choices.mediated:
            spins = centre.neighbours(_fewest_partners(centre))
        if not (pairs := centre.pairs(spins)):
            return model
        advice = " For independent nuclei, give CentralSpin nuclear_dipolar=False, mediated=False."
        return model.changed(bath=model.bath.changed(pairs=pairs), _advice=model._advice + advice)


def _decided_pairs(centre: CentreTerms, choices: TermChoices) -> np.ndarray:
    """The pairs (P, 2) that the arguments ask for."""
    if choices.reach is None:
        return all_pairs(centre.coupled) if choices.mediated and not centre.dipoles else NO_PAIRS
    return all_pairs(centre.coupled) if choices.reach == np.inf else centre.within(choices.reach)


def _chosen_pairs(centre: CentreTerms, model: Model, times: np.ndarray) -> np.ndarray:
    """Where the mean field that the electron mediates counts, they are all or none.

    No probe of single pairs sees that field. And two nuclei that feel unequal parts of it, because
    some pairs are left out, tell the levels apart far better than they should.
    """
    ratio = _mean_field_ratio(centre, float(times[-1] - times[0]))
    fit = math.comb(len(centre.coupled), 2) <= MAX_PAIRS
    if fit and ratio > _DECIDES:
        return all_pairs(centre.coupled)
    spins = (_measured_pairs if _dephases(model, times) else _bounded_pairs)(centre, model, times)
    if ratio <= (_RIVALS if len(spins) else _DECIDES):
        return spins
    if fit:
        return all_pairs(centre.coupled)
    warnings.warn(
        "The couplings that the electron mediates rival those of first order, as near a clock "
        "transition. But there are too many nuclei to keep all pairs, and leaving some out can "
        "feign a decay. Compare with a bath of at most 2,000 nuclei.",
        AccuracyWarning,
        stacklevel=5,
    )
    return spins


def _mean_field_ratio(centre: CentreTerms, duration: float) -> float:
    """That field over a nucleus's coupling of first order, in the median. 0 if none feels it."""
    if centre.second is None or centre.levels is None:
        return 0
    whole, (up, down) = centre.whole, centre.levels
    values, coupling = detached(whole.L).diagonal(0, 1, 2).real, detached(whole.bath.coupling)
    own = detached(whole.bath.field) + (values[:, up] + values[:, down]) @ coupling / 2
    fields = centre.second.mean_fields(own / np.linalg.norm(own, axis=1)[:, None].clip(1e-150))
    first = np.linalg.norm((values[:, up] - values[:, down]) @ coupling / 2, axis=1)
    felt = fields.any() and fields.max() * duration > _FELT
    return float(np.median(fields / first.clip(1e-150))) if felt else 0


def _dephases(model: Model, times: np.ndarray) -> bool:
    """Whether `probes.DephasingProbe` applies."""
    if model.dimension != 2 or model.bath_drives or not 0 < times[-1] - times[0] < np.inf:
        return False
    steady = [model.static, *model.L, *model.collapse_operators]
    steady += [drive.operator for drive in model.drives]
    steady += [] if model.loss is None else [model.loss]
    pulses = probes.pulses_until(model, times[0], times[-1])
    swaps = all(not x.is_channel and not x.unitary.diagonal().any() for x in pulses)
    return swaps and not any(x[0, 1] or x[1, 0] for x in steady)


def _bounded_pairs(centre: CentreTerms, model: Model, times: np.ndarray) -> np.ndarray:
    """All, or none if they provably do not matter, whatever else acts on the system.

    Among unpolarised nuclei, a term V changes a value of d levels by at most b = 2 t √d rms(V),
    and by b²/2 beyond its first order. At first order a pair changes it by at most 2t‖V‖, times
    the angle up to 1 by which the system may turn each of its nuclei: with none, its trace is 0.
    """
    pairs, bath = centre.pairs(all_pairs(centre.coupled)), model.bath
    if (t := float(times[-1] - times[0])) == np.inf:
        return pairs.spins
    norms, variances = np.linalg.norm(pairs.tensors, axis=(2, 3)).sum(1), bath.j * (bath.j + 1) / 3
    whole = 2 * t * np.sqrt(model.dimension * norms**2 @ variances[pairs.spins].prod(1))
    spreads = np.ptp(np.linalg.eigvalsh(model.L), axis=1)
    angles = t * bath.j * (np.linalg.norm(bath.coupling, axis=2) @ spreads)
    if any(np.ptp(np.linalg.eigvalsh(x.operator)) for x in model.bath_drives):
        angles = np.ones(len(bath))
    first = 2 * t * np.sqrt(3) * norms @ (bath.j * angles.clip(max=1))[pairs.spins].prod(1)
    return pairs.spins if min(whole, first + whole**2 / 2) > _NEGLIGIBLE else NO_PAIRS


def _measured_pairs(centre: CentreTerms, model: Model, times: np.ndarray) -> np.ndarray:
    """Each nucleus's partners are doubled until the coherence at order 2 stops changing."""
    total = math.comb(len(coupled := centre.coupled), 2)
    if total <= _FEWEST_PAIRS and not len(_bounded_pairs(centre, model, times)):
        return NO_PAIRS
    probe = probes.DephasingProbe(model, times[0], _telling_times(model, times))
    singles, rng = probe.singles(np.arange(len(model.bath))), np.random.default_rng(0)
    room = max(int(_MOST_ENTRIES / np.mean((model.bath.two_j + 1.0) ** 2) ** 2), _FEWEST_PAIRS)

    def gain(spins: np.ndarray, count: int) -> np.ndarray:
        """What `count` pairs add to the coherence's logarithm. These are a fair sample."""
        sample = rng.permutation(spins)[:room]
        pairs = centre.pairs(sample)
        logs = probe.doubles(pairs) - singles[pairs.spins].sum(1)
        logs = logs.real + 1j * np.angle(np.exp(1j * logs.imag))
        return np.asarray(logs.sum(0) * count / max(len(sample), 1))

    def beyond(spins: np.ndarray) -> np.ndarray:
        """The gain of all other pairs: mediated couplings do not fall with distance."""
        drawn = rng.choice(len(coupled) ** 2, min(2 * room, len(coupled) ** 2), replace=False)
        drawn = coupled[np.transpose(np.divmod(drawn, len(coupled)))]
        return gain(_without(drawn[drawn[:, 0] < drawn[:, 1]], spins), total - len(spins))

    kept, log, partners = NO_PAIRS, singles.sum(0), _fewest_partners(centre)
    while len(kept) < total:
        more = centre.neighbours(partners)
        shell = _without(more, kept)
        after = log + gain(shell, len(shell))
        # Dipoles beyond the nearest n add about 1/n, so the rest adds as much as the last shell.
        allowed = _BEYOND_THE_RANGE if len(kept) else _NEGLIGIBLE / 2
        if _change(log, after) <= allowed and _change(after, after + beyond(more)) <= allowed:
            return more if len(kept) else kept
        kept, log, partners = more, after, 2 * partners
    return kept


def _fewest_partners(centre: CentreTerms) -> int:
    return max(math.ceil(2 * _FEWEST_PAIRS / len(centre.coupled)), 2)


def _without(pairs: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.asarray(pairs[~np.isin(pairs @ [2**32, 1], others @ [2**32, 1])])


def _change(first: np.ndarray, second: np.ndarray) -> float:
    """The largest gap between two coherences, from their logarithms. Neither can exceed 1."""
    a, b = (np.exp(x.real.clip(max=0) + 1j * x.imag) for x in (first, second))
    return float(abs(a - b).max())


def _telling_times(model: Model, times: np.ndarray) -> np.ndarray:
    """The end of each window, and its output at which most coherence is there to be lost."""
    ends = times[:0:-1][:: len(times) // _MOST_TIMES + 1][::-1]
    if len(ends) <= 2 * _WINDOWS:
        return ends
    strongest = np.argsort(-(model.bath.coupling**2).sum((1, 2)))[:_MOST_SINGLES]
    logs = probes.DephasingProbe(model, times[0], ends).singles(strongest).sum(0).real
    scores = logs + 2 * np.log(ends - times[0])
    windows = np.array_split(np.arange(len(ends)), _WINDOWS)
    return np.asarray(ends[np.unique([(x[scores[x].argmax()], x[-1]) for x in windows])])


@torch.no_grad()
def _check_two_levels(centre: CentreTerms, model: Model, times: np.ndarray) -> None:
    """Compare two levels with all levels, among the nuclei that mix them most."""
    assert centre.second is not None and centre.levels is not None
    order = np.argsort(-centre.second.admixtures.sum(1), kind="stable")
    states = np.log(model.bath.two_j[order] + 1).cumsum()
    most = min(_MOST_STATES, _MOST_JOINT / centre.whole.dimension)
    chosen, others = np.split(order, [np.count_nonzero(states <= np.log(most + 0.5))])
    few, ends = centre.among(chosen), _telling_times(model, times)
    timing, energies = (model, times[0], ends), centre.whole.static.diagonal().real
    two = few.model(all_pairs(few.coupled))
    gaps = probes.coherences(few.whole, centre.levels, energies, *timing)
    gaps -= probes.coherences(two, [0, 1], np.zeros(2), *timing)
    error = abs(gaps * np.exp(probes.DephasingProbe(*timing).singles(others).sum(0))).max()
    if error > _FAILED:
        raise ValueError(
            f"Over this tlist, the electron's other levels change its coherence by {error:.2g} "
            "beyond the terms of second order. Pass secular=False to CentralSpin to keep all "
            "levels, or secular=True to accept that."
        )
