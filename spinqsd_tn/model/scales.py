"""The angular frequencies of a problem, from which default steps are chosen."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.features import Features
from spinqsd_tn.model.model import Model
from spinqsd_tn.spin.operators import lengths_of

_MOST_SAMPLES = 2**17  # the fourth round of sampling: 256 at first, and eight times more in each
# A drive's fastest part counts with this share of its frequency, however weak it is. For a wave
# or a Gaussian pulse that is less than the rate from its slope.
_SHARE_OF_FREQUENCY = 0.2
# A rate of jumps counts this many times: it may damp twice as fast, and is split off from H.
_JUMPS = 4


@dataclass(frozen=True, eq=False)
class Scales:
    """Rates in the model's units. The rates of H belong to the longest stretch between edges."""

    system: float  # the largest Bohr frequency of H(t), plus the largest rates of decay
    drive: float  # how fast the drives' coefficients change
    bath: float  # the fastest precession of a bath spin
    fluctuation: float  # the root-mean-square coupling energy in an unpolarised bath
    mean_field: float  # the largest coupling energy that the bath's polarisation can give
    edges: np.ndarray  # the first time, the breakpoints, the edges of drives, and the last time
    speedup: np.ndarray  # ≥ 1 for each stretch: how much shorter its steps must be than dt

    @property
    def total(self) -> float:
        """The rate that a step must resolve if it treats no part of the model exactly."""
        coupling = 4 * self.fluctuation + 2 * self.mean_field
        return math.hypot(self.system + self.drive, self.bath, coupling)


def coupling_norms(spectra: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """For each spin, a bound on the norm of its coupling to the system, divided by its j."""
    return strengths @ abs(spectra).max(1)


def measure_scales(
    model: Model,
    L: np.ndarray,
    coupling: np.ndarray,
    strengths: np.ndarray,
    values: np.ndarray,
    modulated: np.ndarray,
    bilinear: np.ndarray,
    edges: np.ndarray,
    drives: list[Features],
) -> Scales:
    """`values` are the eigenvalues of the L_a, and `bilinear` each spin's rate from such terms."""
    bath = model.bath
    centred = L - ((values[:, -1] + values[:, 0]) / 2)[:, None, None] * np.eye(model.dimension)
    spread = bath.spread
    mixed = np.tensordot(sum(G * spread @ G.T for G in coupling.T), centred, 1)
    fluctuation = math.sqrt(_norm((centred @ mixed).sum(0)))

    # A driving field counts with H, by its stand-in, and so only for as long as it lasts.
    fields = modulated & (np.ptp(values, axis=1) == 0)
    larmor, strength = bath._larmor, strengths * ~fields
    driven = np.asarray(coupling[:, fields].any((1, 2)))
    means, across = _steady_and_turning(bath, coupling, larmor, driven)
    turning = across @ strength @ np.ptp(values, axis=1) / 2
    turning += abs(means * modulated) @ np.ptp(values, axis=1) / 2
    mean_field = _norm(np.tensordot(means * ~modulated, centred, 1)) + turning
    knight = lengths_of(strength * abs(values).max(1))
    knight += bilinear
    fastest = float(((larmor + knight) * (knight > 0)).max(initial=0))

    decay = _JUMPS * model.steady_rate + (0.0 if model.loss is None else _norm(model.loss))
    sizes = np.array(
        [drive.negligible for drive in drives] or [0.0]
    )  # a single time has no features
    rates = np.array([_system_rates(model, *pair, sizes) for pair in itertools.pairwise(edges)])
    rates[:, 1] = np.maximum(rates[:, 1], _SHARE_OF_FREQUENCY * _frequencies(edges, drives))
    longest = int(np.diff(edges).argmax())
    rest = math.hypot(fastest, 4 * fluctuation + 2 * mean_field)
    totals = np.hypot(rates.sum(1) + decay, rest) + 1 / max(edges[-1] - edges[0], 1e-300)
    system, drive = map(float, rates[longest])
    speedup = np.maximum(totals / totals[longest], 1)
    return Scales(system + decay, drive, fastest, fluctuation, float(mean_field), edges, speedup)


def _steady_and_turning(
    bath: SpinBath, coupling: np.ndarray, larmor: np.ndarray, driven: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Σ G·⟨J⟩ of the parts that stay as they are, and the length of the rest of each ⟨J⟩."""
    polarization, still = bath.isolated_polarization, (larmor == 0) & ~driven
    steady = bath.field / np.where(still | driven, np.inf, larmor)[:, None]
    steady *= np.einsum("nb,nb->n", polarization, steady)[:, None]
    steady[still] = polarization[still]
    means = bath.j @ np.einsum("nab,nb->na", coupling, steady)
    # Not from a difference of squares, whose round-off the j of a mode would magnify.
    steady -= polarization
    return means, lengths_of(steady) * bath.j


def _frequencies(edges: np.ndarray, drives: list[Features]) -> np.ndarray:
    """For each stretch, the highest frequency that matters."""
    highest = np.zeros(len(edges) - 1)
    for span in (x for drive in drives for x in drive.rough):
        first = np.searchsorted(edges, span.start, "right") - 1
        end = np.searchsorted(edges, span.end)
        highest[first:end] = np.maximum(highest[first:end], span.frequency)
    return highest


def _norm(operator: np.ndarray) -> float:
    return float(abs(np.linalg.eigvalsh(operator)).max())


def _system_rates(model: Model, start: float, end: float, least: np.ndarray) -> tuple[float, float]:
    """The largest Bohr frequency of H between two edges, and how fast its drives change."""
    if not model.drives:
        return float(np.ptp(np.linalg.eigvalsh(model.static))), 0.0
    times, values, drive = _sample_drives(model, start, end, least)
    first = len(model.system_drives)
    for k, stand_in in enumerate(model.modulations, first):
        if abs(f := values[:, k]).max() * checks.ROUND_OFF < abs(f.imag).max():
            worst = abs(f.imag).argmax()
            raise ValueError(f"{stand_in.name} must be real, but f({times[worst]:g}) = {f[worst]}.")
    strongest = np.concatenate([abs(values).argmax(0), abs(values.imag).argmax(0)])
    chosen = np.union1d(strongest, np.arange(0, len(times), len(times) // 8))
    spread = 0.0
    for t, factors in zip(times[chosen], values[chosen], strict=True):
        H = sum((c * x.operator for c, x in zip(factors, model.drives, strict=True)), model.static)
        H = checks.hermitian(H, f"H at t = {t:g}", hint=checks.FOR_DECAY)
        spread = max(spread, float(np.ptp(np.linalg.eigvalsh(H))))
    for k in range(first, len(model.drives)):
        weight = 1 if k < first + len(model._modulated) else _JUMPS
        spread += weight * float(abs(values[:, k] * model.drives[k].operator[0, 0]).max())
    return spread, drive


def _sample_drives(
    model: Model, start: float, end: float, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Sample the coefficients ever more finely, until their largest slope is resolved.

    It is relative to their size, or to the `least` size that matters.
    """
    count = 256
    while True:
        # The jitter keeps a periodic drive from looking constant.
        cells = np.arange(count) + 0.25 + 0.5 * (np.arange(count) ** 2 * 0.6180339887498949 % 1)
        times = start + (end - start) * cells / count
        values = np.stack([drive.sampled(times) for drive in model.drives], 1)
        size = np.maximum(abs(values).max(0), least * count / max(end - start, 1e-300))
        change = (abs(np.diff(values, axis=0)) / np.where(size > 0, size, 1)).max(1)
        if change.max() < 0.3:
            slopes = change / np.diff(cells) * count / max(end - start, 1e-300)
            return times, values, float(slopes.max())
        if count >= _MOST_SAMPLES:
            if (change > 0.3).sum() > 8:
                t = times[change.argmax()]
                raise ValueError(
                    f"A drive in H changes too fast to follow near t = {t:.6g}. "
                    "Add breakpoints that divide the run, or go to its rotating frame."
                )
            return times, values, 0.0  # a jump that was not located, around which steps are short
        count *= 8
