"""Where a drive jumps, has a kink, or changes faster than elsewhere.

The eighth differences of even samples vanish wherever a polynomial follows them. They are taken
at spacings that halve, and a drive is *rough* at a time and a spacing where they could change a
phase by more than is allowed, Eq. (21) of the theory. The finest such spacing says how fast the
drive is there. A jump or a kink is rough at all spacings, but only in the few differences that
reach across it.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.drives import Drive, Waveform

SAMPLES = 2**15  # over the whole run, so a feature of 1/30,000 of it is sure to be hit
_ORDER = 8  # of the differences
_GAIN = math.comb(_ORDER, _ORDER // 2)  # the difference that a single sample of size 1 gives
_FEWEST = 8 * _ORDER  # samples between two edges, so that differences exist at three spacings
_ZOOM = 8  # how much finer a rough part is sampled again
_MOST_SAMPLES = 2**21  # beyond, short steps pass over rough parts whose points were not located
_MOST_SINGLE_KNOTS = 256  # of a waveform: up to here, a step for each knot costs little
# A ripple's difference overstates it fourfold, and steps pick up all of it only on resonance.
_RIPPLE = 8
_FEATURES = 100  # the allowed phase is shared among so many isolated features
_PASSES = 3  # a weak kink may show only once a jump beside it is gone
_LEVELS_APART = 3  # a part 2³ times faster than the rest gets steps of its own
_CHEAP_STEPS = 128  # over the whole run: up to here, one step will do for all parts


class RoughSpan(NamedTuple):
    """A span of time in which a drive is rough at one spacing."""

    start: float
    end: float
    spacing: float
    frequency: float  # of what makes it rough
    isolated: bool  # as if one point were the cause


class Features(NamedTuple):
    edges: np.ndarray  # where steps must land
    rough: list[RoughSpan]
    moments: np.ndarray  # integrals of the drive, by which another is told from it
    variation: float  # ∫ |df|
    negligible: float  # an area under the drive
    peak: float  # the largest |f| among the samples


def find_features(
    drive: Drive, edges: np.ndarray, stops: np.ndarray, phase: float, cache: dict
) -> Features:
    """The features, between known `edges`, that may change a phase by more than `phase`.

    A feature that cannot be told apart from one of the `stops` is put on that stop.
    """
    search = _FeatureSearch(drive, edges[0], edges[-1], phase, cache)
    return search.features(np.union1d(edges, search.knots()), stops)


class _FeatureSearch:
    def __init__(self, drive: Drive, start: float, end: float, phase: float, cache: dict) -> None:
        self.drive, self.start, self.end, self.cache = drive, start, end, cache
        self.duration, self.taken = end - start, 0
        self.tick = float(np.spacing(max(abs(start), abs(end))))
        self.area = phase / max(float(abs(drive.operator).sum(1).max()), 1e-300)
        self.waveform = drive.coefficient if isinstance(drive.coefficient, Waveform) else None
        self.count = max(SAMPLES, 4 * len(self.waveform.times)) if self.waveform else SAMPLES

    def knots(self) -> np.ndarray:
        """A waveform's knots that become edges unexamined: all of a few, and any close ones."""
        if self.waveform is None:
            return np.zeros(0)
        times = self.waveform.times
        inside = (times > self.start) & (times < self.end)
        close = np.diff(times) < 2 * self.duration / self.count
        few = inside.sum() <= _MOST_SINGLE_KNOTS
        return times[inside & (few | np.r_[close, False] | np.r_[False, close])]

    def features(self, edges: np.ndarray, stops: np.ndarray) -> Features:
        by_stretch: dict[tuple[float, float], list[RoughSpan]] = {}
        for attempt in range(_PASSES):
            new = [pair for pair in itertools.pairwise(edges.tolist()) if pair not in by_stretch]
            by_stretch |= {pair: list(self._rough(*pair)) for pair in new}
            if attempt < _PASSES - 1:
                points = [x for pair in new for x in self._singular(by_stretch[pair], stops)]
                edges = np.union1d(edges, points)
        pairs = list(itertools.pairwise(edges.tolist()))
        parts = [_parts(*pair, by_stretch[pair], self.duration) for pair in pairs]
        moments, variation, peak, last = np.zeros(5, complex), 0.0, 0.0, np.zeros(0)
        for start, end in pairs:
            times, values = self._base(start, end)
            x, weighted = (times - self.start) / self.duration, values * (end - start) / len(times)
            powers = itertools.accumulate([weighted, x, x, x], np.multiply)
            moments += [*(power.sum() for power in powers), abs(weighted).sum()]
            variation += float(abs(np.diff(values, prepend=last)).sum())
            peak, last = max(peak, float(abs(values).max())), values[-1:]
        rough = [x for pair in pairs for x in by_stretch[pair]]
        edges = np.union1d(edges, np.concatenate(parts))
        return Features(edges, rough, moments, variation, self.area / _FEATURES, peak)

    def _singular(self, rough: list[RoughSpan], stops: np.ndarray) -> Iterator[float]:
        """The jumps and kinks that explain what is rough."""
        if self.waveform is not None:  # where single knots show, each gets an edge
            knots = self.waveform.times
            for x in rough:
                inside = knots[slice(*np.searchsorted(knots, x[:2]))]
                if len(inside) * x.spacing < 0.6 * (x.end - x.start):  # fewer than the samples
                    yield from inside
            return
        for x in _points(rough):
            if self.taken < 2 * _MOST_SAMPLES:
                yield self._located(x, stops)

    def _base(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        count = max(math.ceil(self.count * (end - start) / self.duration), _FEWEST)
        key = id(self.drive), start, end, count
        if key not in self.cache:
            self.cache[key] = self._sample(start, end, count)
        return self.cache[key]

    def _sample(self, start: float, end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """At the middles of even cells, so never on an edge."""
        self.taken += count
        times = start + (np.arange(count) + 0.5) * ((end - start) / count)
        return times, self.drive.sampled(times)

    def _noise(self, values: np.ndarray, spacing: float) -> float:
        """What the round-off of the values and of the times leaves in a difference."""
        slope = float(np.sort(abs(np.diff(values[:: len(values) // 256 or 1])))[-3])
        slope /= spacing * (len(values) // 256 or 1)
        return 16 * (np.finfo(float).eps * float(abs(values).max()) + slope * self.tick)

    def _rough(self, start: float, end: float) -> Iterator[RoughSpan]:
        """At every spacing, from the coarsest."""
        times, values = self._base(start, end)
        stride = 2 ** int(math.log2(len(times) / (2 * _ORDER)))
        yield from self._descend(times, values, (end - start) / len(times), stride, (start, end))

    def _descend(
        self,
        times: np.ndarray,
        values: np.ndarray,
        spacing: float,
        stride: int,
        within: tuple[float, float],
    ) -> Iterator[RoughSpan]:
        noise, finest = self._noise(values, spacing), []
        while stride:
            step = spacing * stride
            least = max(_RIPPLE * self.area / self.duration, self.area / _FEATURES / step, noise)
            finest = list(_clusters(times[::stride], values[::stride], step, least))
            yield from finest
            stride //= 2
        for rough in finest if spacing > 4 * _ZOOM * self.tick and not self.waveform else ():
            if self.taken < _MOST_SAMPLES:
                start, end = np.clip([rough.start - spacing, rough.end + spacing], *within)
                # So many at least, that a point is seen to be isolated at the first stride too.
                count = max(math.ceil(_ZOOM * (end - start) / spacing), 2 * _ZOOM * _ORDER)
                finer = self._sample(start, end, count)
                yield from self._descend(*finer, (end - start) / count, _ZOOM // 2, within)

    def _located(self, rough: RoughSpan, stops: np.ndarray) -> float:
        """The point of a jump or a kink, as far as round-off lets it be told."""
        start, end = rough.start, rough.end
        while (spacing := (end - start) / _FEWEST) > self.tick / 4:
            times, values = self._sample(start, end, _FEWEST)
            sizes = abs(np.diff(values, 4))
            if sizes.max() <= 4 * self._noise(values, spacing):
                break
            k = int(sizes.argmax())
            start, end = max(times[k] - 2 * spacing, start), min(times[k + 4] + 2 * spacing, end)
        near = stops[np.searchsorted(stops, start - self.tick) :][:1]
        point = near[0] if len(near) and near[0] <= end + self.tick else (start + end) / 2
        return float(point)


def _clusters(
    times: np.ndarray, values: np.ndarray, spacing: float, least: float
) -> Iterator[RoughSpan]:
    differences = np.diff(values, _ORDER)
    flagged = np.flatnonzero(abs(differences) > _GAIN * least)
    if not len(flagged):
        return
    for group in np.split(flagged, np.flatnonzero(np.diff(flagged) > _ORDER) + 1):
        first, last = group[0], group[-1]
        nearby = differences[max(first - 1, 0) : last + 2]
        # For a wave, two more differences multiply by (2 sin(ω h / 2))².
        ratio = abs(np.diff(nearby, 2)).max(initial=0) / abs(nearby).max()
        frequency = 2 * math.asin(min(math.sqrt(ratio) / 2, 1)) / spacing
        isolated = last - first <= _ORDER <= len(differences) // 3  # among few, any would seem so
        yield RoughSpan(times[first], times[last + _ORDER], spacing, frequency, isolated)


def _finest(rough: list[RoughSpan]) -> list[RoughSpan]:
    """The spans within which nothing is rough at a finer spacing."""
    starts, ends, spacings = (np.array([x[k] for x in rough]) for k in range(3))
    order = np.argsort(starts + ends)
    middles, spacings = ((starts + ends) / 2)[order], spacings[order]
    ranges = zip(
        np.searchsorted(middles, starts), np.searchsorted(middles, ends, "right"), strict=True
    )
    return [x for x, (a, b) in zip(rough, ranges, strict=True) if spacings[a:b].min() >= x.spacing]


def _points(rough: list[RoughSpan]) -> list[RoughSpan]:
    """The spans of jumps and kinks: isolated at the finest spacing, and at a coarser one."""
    isolated = [x for x in rough if x.isolated]
    ends = set(_finest(rough))
    starts, stops, spacings = (np.array([x[k] for x in isolated]) for k in range(3))
    return [
        x
        for x in isolated
        if x in ends and ((spacings > x.spacing) & (starts < x.end) & (stops > x.start)).any()
    ]


def _parts(start: float, end: float, rough: list[RoughSpan], duration: float) -> np.ndarray:
    """Edges around the parts of a stretch that are much faster than most of it."""
    cuts = np.unique([start, end, *(t for x in rough for t in x[:2])])
    levels = np.zeros(len(cuts) - 1)
    for x in rough:
        cells = slice(*np.searchsorted(cuts, x[:2]))
        levels[cells] = np.maximum(levels[cells], math.log2(duration / x.spacing))
    order = np.argsort(levels)
    usual = levels[order][np.searchsorted(np.diff(cuts)[order].cumsum(), 0.75 * (end - start))]
    classes = np.ceil((levels - max(usual + 1, math.log2(_CHEAP_STEPS)) - 0.5) / _LEVELS_APART)
    return cuts[1:-1][np.diff(classes.clip(0)) != 0]
