"""The random labels of trajectories.

Every release must draw the same labels from the same seed, so the generator, its counter, and
the conventions for azimuths in this file are frozen. Tests pin them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

_LOW = np.uint64(0xFFFFFFFF)  # the lower word of 64 bits
_32 = np.uint64(32)
# The purposes of a random number. Each is part of the generator's counter.
INITIAL_SPIN, BARGMANN_LABEL, PHASE, LEVEL, SECTOR, SIGN, JUMP, CHANNEL = range(8)


@dataclass(frozen=True)
class Labels:
    """The labels of B trajectories, for N spins in the user's order."""

    numbers: np.ndarray  # (B,), the trajectories' numbers
    initial: np.ndarray  # (B, N, 2), the spinor of m, which is also the rotation R(0)
    z: np.ndarray  # (B, N), the Bargmann label about m
    seed: int = 0
    two_j: np.ndarray | None = None  # (B, N), where each trajectory draws the spins' lengths

    @property
    def tilt(self) -> np.ndarray:
        """The unit spinors (B, N, 2) along (1, z)."""
        return np.stack([np.ones_like(self.z), self.z], -1) / np.hypot(1, abs(self.z))[..., None]

    @property
    def spinors(self) -> np.ndarray:
        """The unit spinors (B, N, 2) of n(0): R(0) applied to `tilt`."""
        return _rotate(self.initial, self.tilt)

    def of_rows(self, rows: np.ndarray) -> "Labels":
        two_j = None if self.two_j is None else self.two_j[rows]
        return Labels(self.numbers[rows], self.initial[rows], self.z[rows], self.seed, two_j)

    def weakly_measured(self, s: float, two_j: np.ndarray) -> "Labels":
        """The labels of a weak measurement at level weight s, from the same uniform numbers x.

        That is Eq. (25) of the theory, with u = (1 − n·m)/2.
        """
        levels, squared = (two_j if self.two_j is None else self.two_j) + 1, abs(self.z) ** 2
        u = -np.expm1(-levels * np.log1p(squared))  # 1 − x
        if s < 1:
            shrunk = np.log1p(u * np.expm1(2 * levels * math.log(s))) / levels
            u = np.expm1(shrunk) / math.expm1(2 * math.log(s))
        u = u.clip(max=1 - 1e-16)
        return replace(self, z=np.sqrt(u / (1 - u)) * np.exp(1j * np.angle(self.z)))

    def phases(self, states: range) -> np.ndarray:
        """A random unit complex number for each trajectory and each of these basis states."""
        return np.exp(2j * np.pi * uniforms(self.seed, self.numbers, states, PHASE)[0])


def draw_labels(
    seed: int,
    numbers: np.ndarray,
    two_j: np.ndarray,
    h: np.ndarray,
    axis: np.ndarray,
    source: Callable[[int], tuple[np.ndarray, np.ndarray]] | None = None,
) -> Labels:
    """Draw m from the P function of the state ∝ exp(h axis·J), and z from the Q function of m.

    A `source` stands in for `uniforms`, and is given the purpose.
    """
    numbers = np.asarray(numbers, dtype=np.int64)
    levels = two_j + 1
    source = source or partial(uniforms, seed, numbers, range(len(two_j)))

    x, turns = source(INITIAL_SPIN)
    finite = np.clip(h, 1e-100, 700)
    u = np.expm1(-np.log1p(x * np.expm1(-levels * finite)) / levels) / np.expm1(finite)
    u = np.where(np.isinf(h), 0.0, u.clip(0, 1))
    tilt = np.stack([np.sqrt(1 - u), np.sqrt(u) * np.exp(2j * np.pi * turns)], -1)

    x, turns = source(BARGMANN_LABEL)
    z = np.sqrt(np.expm1(-np.log(x) / levels)) * np.exp(2j * np.pi * turns)
    return Labels(numbers, _rotate(spinor_of(axis), tilt), z, seed)


def spinor_of(axis: np.ndarray) -> np.ndarray:
    """The spinor (cos θ/2, e^{iφ} sin θ/2) of unit vectors (..., 3), with φ = 0 at the poles."""
    flat = (axis[..., 0] + 0.0) + 1j * (axis[..., 1] + 0.0)  # + 0.0 turns −0.0 into 0.0
    theta = np.arctan2(abs(flat), axis[..., 2])
    return np.stack([np.cos(theta / 2), np.sin(theta / 2) * np.exp(1j * np.angle(flat))], -1)


def uniforms(
    seed: int, numbers: np.ndarray, spins: range | np.ndarray, purpose: int
) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays (B, N), uniform in (0, 1), that depend on (seed, number, purpose, spin) alone."""
    number = numbers.astype(np.uint64)[:, None]
    if isinstance(spins, range):
        spins = np.arange(spins.start, spins.stop)
    spin, why = spins.astype(np.uint64), np.array(purpose, np.uint64)
    counter = np.broadcast_arrays(spin, number & _LOW, number >> _32, why)
    words = philox(counter, (seed & 0xFFFFFFFF, seed >> 32))
    first, second = ((words[i] << _32 | words[i + 1]) >> np.uint64(12) for i in (0, 2))
    return (first + 0.5) / 2**52, (second + 0.5) / 2**52


def signs(seed: int, number: int, index: int, count: int) -> np.ndarray:
    """So many ±1, which depend on (seed, number, index) alone."""
    generator = np.random.Philox(key=seed, counter=np.array([0, index, number, SIGN], np.uint64))
    words = generator.random_raw(math.ceil(count / 64)).astype("<u8", copy=False)
    return 1.0 - 2.0 * np.unpackbits(words.view(np.uint8), count=count)


def philox(counter: tuple[np.ndarray, ...], key: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Philox4x32-10 (Salmon et al., SC11) on four arrays of 32-bit words held in uint64.

    NumPy's Philox advances one counter in sequence; this takes any array of counters at once.
    """
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        p, q = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a, b, c, d = q >> _32 ^ b ^ np.uint64(k0), q & _LOW, p >> _32 ^ d ^ np.uint64(k1), p & _LOW
        k0, k1 = (k0 + 0x9E3779B9) & 0xFFFFFFFF, (k1 + 0xBB67AE85) & 0xFFFFFFFF
    return a, b, c, d


def _rotate(rotation: np.ndarray, spinor: np.ndarray) -> np.ndarray:
    a, b, up, down = rotation[..., 0], rotation[..., 1], spinor[..., 0], spinor[..., 1]
    return np.stack([a * up - b.conj() * down, b * up + a.conj() * down], -1)
