"""One electron spin, such as a defect centre, used as a qubit among nuclei."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bilinear import Pairs
from spinqsd_tn.model.channels import in_frame
from spinqsd_tn.model.model import Model
from spinqsd_tn.spin.operators import MAX_J, jmat
from spinqsd_tn.systems import units
from spinqsd_tn.systems.couplings import Mediated, pairs_of, quadrupoles
from spinqsd_tn.systems.nucleus import Nucleus, arrays, listed

_SECULAR_LIMIT = 0.05  # of a flip's amplitude
_SECOND_ORDER = (
    "The secular model leaves out terms of second order in the hyperfine couplings, which may "
    "change phases by {phase:.2g} over this time. Pass mediated=True, or secular=False."
)
_THIRD_ORDER = (
    "With mediated=True, the model still leaves out terms of third order in the hyperfine "
    "couplings, which may change phases by {phase:.2g} over this time. Pass secular=False."
)
_XY8 = np.array([1, 1j, 1, 1j, 1j, 1, 1j, 1])  # each pulse's axis, as x + iy


class CentralSpin(checks.Frozen):
    """H = D S_z² + E (S_x² − S_y²) + γₑ B·S + Σ (S·A·I + I·Q·I − γ B·I), with γₑ > 0.

    Two eigenstates of the electron's own terms make the qubit. The nuclei are unpolarised.
    Pulses are instantaneous, and about the x axis of the qubit's rotating frame but in `xy`.

    Args:
        nuclei: The bath.
        field: B, as a vector or along z.
        spin: The electron's spin S.
        zero_field_splitting: D.
        strain: E.
        levels: The qubit's two values of m, along z or, with no splitting, along B. The default
            is (0, −1) for a whole spin and (½, −½) otherwise.
        secular: Whether to keep the two levels alone, in their rotating frame, with no flips
            by the nuclei. That is pure dephasing, which is solved exactly for any number of
            nuclei. Otherwise the model has all levels, in the laboratory frame.
        quadrupole: Whether the nuclei's tensors Q count. By default they do.
        nuclear_dipolar: Whether nuclei couple to each other as dipoles, or the distance up to
            which they do. They need their positions.
        mediated: Whether a secular model has the terms of second order in A, on each nucleus and
            between nuclei. Beyond the distance of `nuclear_dipolar`, only strong ones are kept.
        time_unit: The unit of `tlist` and `dt`.

    Attributes:
        state: The equal superposition of the two levels.

    >>> import spinqsd_tn as sq
    >>> carbon = Nucleus.at("13C", "0.5 0 0.5 nm")
    >>> nv = CentralSpin([carbon], field="400 G", spin=1, zero_field_splitting="2.87 GHz")
    >>> result = sq.solve(nv.hahn_echo("4.67 us"), nv.state, [0, 4.67], nv.e_ops)
    >>> result.expect["coherence"].round(3)  # after two Larmor periods, the echo is whole
    array([1., 1.])
    """

    state: np.ndarray
    _free: Model
    _levels: list[int]
    _tick: float
    _secular: bool

    def __init__(
        self,
        nuclei: Iterable[Nucleus],
        *,
        field: Any,
        spin: float = 0.5,
        zero_field_splitting: Any = 0,
        strain: Any = 0,
        levels: tuple[float, float] | None = None,
        secular: bool = True,
        quadrupole: bool | None = None,
        nuclear_dipolar: Any = False,
        mediated: bool = False,
        time_unit: str = "us",
    ) -> None:
        time_unit = units.unit_of(time_unit, units.TIME, "time_unit")
        tick = units.TIME.units[time_unit]
        if 2 * checks.positive_number(spin, "spin") % 1 or spin > MAX_J:
            raise ValueError(f"spin must be one of 0.5, 1, 1.5, … {MAX_J}, not {spin}.")
        S, B = jmat(spin), units.vector(field, units.FIELD, "field")
        D = units.scalar(zero_field_splitting, units.COUPLING, "zero_field_splitting")
        E = units.scalar(strain, units.COUPLING, "strain")
        if spin == 0.5 and (D or E):
            warnings.warn(
                f"{'zero_field_splitting' if D else 'strain'} does nothing to a spin ½. Set spin, "
                "which is 1 for an NV centre.",
                checks.AccuracyWarning,
                stacklevel=2,
            )
        zeeman = np.tensordot(units.ELECTRON_GAMMA * B, S, 1)
        H = zeeman + D * S[2] @ S[2] + E * (S[0] @ S[0] - S[1] @ S[1])
        energies, basis = _by_projection(
            H, S[2] if (spin > 0.5 and (D or E)) or not B.any() else zeeman
        )
        L, chosen = basis.conj().T @ S @ basis, _indices(levels, spin)
        nuclei = listed(nuclei, "nuclei")
        tensors, gamma, j = arrays(nuclei)
        Q = quadrupoles(nuclei, quadrupole, needed=True)
        bath = SpinBath.from_tensors(
            tick * tensors, -tick * gamma * B, j, beta=0, quadrupole=tick * Q
        )
        second, neglected = None, None
        mediated = checks.flag(mediated, "mediated")
        if secular:
            flips = np.einsum("aik,nab->iknb", L[:, chosen], tensors)
            flips[[0, 1], chosen] = 0
            gaps = energies[chosen, None] - energies
            own = abs(gamma[:, 0]) * np.linalg.norm(B) + 2 * j * np.linalg.norm(Q, axis=(1, 2))
            rate, text = _left_out(flips, abs(gaps), tensors, j, own if mediated else None)
            neglected = tick * rate, text
            if mediated:
                second = Mediated(flips, np.divide(1, gaps, 0 * gaps, where=gaps != 0))
            L = np.array([np.diag(operator.diagonal()[chosen].real) for operator in L])
            energies, chosen = np.zeros(2), [0, 1]
        spins, dipolar = pairs_of(nuclei, nuclear_dipolar, second)
        if second is None:
            bath = bath.changed(pairs=Pairs(spins, tick * dipolar[:, None]) or None)
        else:
            energies, bath = _with_second_order(bath, L, second, spins, dipolar, tick)
            L = 2 * jmat(0.5)[2:]
        state = np.eye(len(energies))[chosen].sum(0) / np.sqrt(2)
        free = Model(np.diag(tick * energies), L, bath)
        free._freeze(_time_unit=time_unit, _neglected=neglected)
        self._freeze(state=state, _free=free, _levels=chosen, _tick=tick, _secular=bool(secular))

    @property
    def e_ops(self) -> dict[str, np.ndarray]:
        """`"coherence"`: the qubit's σx, or in the laboratory frame the complex σx + iσy."""
        operator = np.zeros((len(self.state),) * 2)
        operator[self._levels[0], self._levels[1]] = 2
        return {"coherence": operator if self._frame.any() else (operator + operator.T) / 2}

    @property
    def _frame(self) -> np.ndarray:
        """The energies with which the pulses' frame rotates."""
        return self._free.static.diagonal() * (not self._secular)

    def free_decay(self) -> Model:
        """The model with no pulses."""
        return self._free

    def hahn_echo(self, duration: Any = None) -> Model:
        """One π pulse, halfway from time 0 to `duration`, which has a unit.

        With no duration, the model is the whole echo curve: each time of `tlist` is a duration.
        """
        return self.cpmg(1, duration)

    def cpmg(self, pulses: int, duration: Any = None) -> Model:
        """π pulses at τ, 3τ, 5τ, …, with 2τ × `pulses` = `duration`, as in `hahn_echo`."""
        return self._pulsed(np.ones(checks.whole_number(pulses, "pulses")), duration)

    def xy(self, pulses: int, duration: Any = None) -> Model:
        """`cpmg` with the axes of XY-16, XY-8 or XY-4, the first that divides `pulses`."""
        if (count := checks.whole_number(pulses, "pulses")) % 4:
            raise ValueError(f"pulses must be a multiple of 4 in an XY sequence, not {count}.")
        cycle = np.concatenate([_XY8, -_XY8])[: math.gcd(count, 16)]
        return self._pulsed(np.resize(cycle, count), duration)

    def _pulsed(self, axes: np.ndarray, duration: Any) -> Model:
        free, (a, b), count = self._free, self._levels, len(axes)
        flips = np.tile(np.eye(len(self.state), dtype=axes.dtype), (count, 1, 1))
        flips[:, [a, b], [a, b]], flips[:, a, b], flips[:, b, a] = 0, axes.conj(), axes
        if duration is None:
            timed = {"sequence": zip((np.arange(count) + 0.5) / count, flips, strict=True)}
        else:
            end = units.scalar(duration, units.TIME, "duration") / self._tick
            if end < 0:
                raise ValueError(f"duration must not be negative, not {duration!r}.")
            times = (np.arange(count) + 0.5) * end / count
            timed = {"pulses": zip(times, in_frame(flips, self._frame, times), strict=True)}
        model = Model(free.static, free.L, free.bath, **timed)
        model._freeze(_time_unit=free._time_unit, _neglected=free._neglected)
        model._freeze(_timed_from_zero=count > 0)
        if model.sequence and self._frame.any():
            model._freeze(_frame=self._frame)
        return model


def _by_projection(H: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenstates of H, each in the place of the nearest eigenstate of `axis`, m = S first."""
    from scipy.optimize import linear_sum_assignment

    energies, basis = np.linalg.eigh(H)
    order = linear_sum_assignment(-(abs(np.linalg.eigh(axis)[1][:, ::-1].conj().T @ basis) ** 2))[1]
    return energies[order], basis[:, order]


def _indices(levels: Any, spin: float) -> list[int]:
    m = checks.reals(((0.5, -0.5) if spin % 1 else (0, -1)) if levels is None else levels, "levels")
    if m.shape != (2,) or m[0] == m[1] or ((spin - m) % 1).any() or abs(m).max() > spin:
        raise ValueError(
            f"levels must be two different values of m for spin {spin:g}, not {levels}."
        )
    return (spin - m).astype(int).tolist()


def _left_out(
    flips: np.ndarray, gaps: np.ndarray, tensors: np.ndarray, j: np.ndarray, own: np.ndarray | None
) -> tuple[float, str]:
    """The shift Σ |V_ab|² / |E_a − E_b| of the two levels. Warns where the expansion fails.

    Given each nucleus's `own` frequency, it is the next order's, which those add to the gaps.
    """
    squares = (abs(flips) ** 2).sum(3) * (j * (j + 1) / 3)
    size = np.sqrt(squares.sum(2))
    if (size > _SECULAR_LIMIT * gaps).any():
        text = (
            "The hyperfine couplings are not small beside the electron's level spacing, so the "
            "nuclei can flip it. Pass secular=False, or check field and zero_field_splitting."
        )
        if own is not None and (size > gaps).any():
            raise ValueError(text)
        warnings.warn(text, checks.AccuracyWarning, stacklevel=3)
        return 0.0, _SECOND_ORDER
    gaps = np.maximum(gaps, 1e-150)
    if own is None:
        return float((size**2 / gaps).sum()), _SECOND_ORDER
    overhauser = np.sqrt((tensors**2).sum((1, 2)) @ (j * (j + 1) / 9))
    return float((squares @ (own + overhauser) / gaps**2).sum()), _THIRD_ORDER


def _with_second_order(
    bath: SpinBath,
    L: np.ndarray,
    second: Mediated,
    spins: np.ndarray,
    dipolar: np.ndarray,
    tick: float,
) -> tuple[np.ndarray, SpinBath]:
    """The shifts of the two levels, and the bath with σz as its one channel."""

    def split(by_level: np.ndarray) -> np.ndarray:
        return np.stack([by_level[:, 0] + by_level[:, 1], by_level[:, 0] - by_level[:, 1]], 1) / 2

    shifts, fields, Q = second.on_sites(bath.j)
    fields = split(tick * fields + np.einsum("all,nab->nlb", L.real, bath.coupling))
    Q, pairs = split(tick * Q), split(2 * second.products(spins).real)
    Q[:, :1] += 0 if bath.quadrupole is None else bath.quadrupole
    pairs[:, 0] += dipolar
    return shifts, bath.changed(
        coupling=fields[:, 1:],
        field=bath.field + fields[:, 0],
        quadrupole=Q if Q.any() else None,
        pairs=Pairs(spins, tick * pairs) or None,
    )
