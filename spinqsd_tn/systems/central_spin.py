"""One electron spin, such as a defect centre, used as a qubit among nuclei."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.model import Model
from spinqsd_tn.spin.operators import MAX_J, jmat
from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus, arrays, listed

_SECULAR_LIMIT = 0.05  # of a flip's amplitude
_SECOND_ORDER = (
    "The secular model leaves out terms of second order in the hyperfine couplings, which may "
    "change phases by {phase:.2g} over this time. Pass secular=False."
)


class CentralSpin(checks.Frozen):
    """H = D S_z² + E (S_x² − S_y²) + γₑ B·S + Σ S·A·I − Σ γ B·I, with γₑ > 0.

    Two eigenstates of the electron's own terms make the qubit. The nuclei are unpolarised and
    do not interact with each other. Pulses are instantaneous, about the qubit's x axis.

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
        time_unit: str = "us",
    ) -> None:
        time_unit = units.unit_of(time_unit, units.TIME, "time_unit")
        tick = units.TIME.units[time_unit]
        if 2 * checks.positive_number(spin, "spin") % 1 or spin > MAX_J:
            raise ValueError(f"spin must be one of 0.5, 1, 1.5, … {MAX_J}, not {spin}.")
        S, B = jmat(spin), units.vector(field, units.FIELD, "field")
        D = units.scalar(zero_field_splitting, units.COUPLING, "zero_field_splitting")
        E = units.scalar(strain, units.COUPLING, "strain")
        zeeman = np.tensordot(units.ELECTRON_GAMMA * B, S, 1)
        H = zeeman + D * S[2] @ S[2] + E * (S[0] @ S[0] - S[1] @ S[1])
        energies, basis = _by_projection(
            H, S[2] if (spin > 0.5 and (D or E)) or not B.any() else zeeman
        )
        L, chosen = basis.conj().T @ S @ basis, _indices(levels, spin)
        nuclei = listed(nuclei, "nuclei")
        tensors, gamma, j = arrays(nuclei)
        bath = SpinBath.from_tensors(tick * tensors, -tick * gamma * B, j, beta=0)
        _warn_of_quadrupoles(nuclei)
        neglected = None
        if secular:
            neglected = tick * _second_order_rate(L, energies, chosen, tensors, j), _SECOND_ORDER
            L = np.array([np.diag(operator.diagonal()[chosen].real) for operator in L])
            energies, chosen = np.zeros(2), [0, 1]
        state = np.eye(len(energies))[chosen].sum(0) / np.sqrt(2)
        free = Model(np.diag(tick * energies), L, bath)
        free._freeze(_time_unit=time_unit, _neglected=neglected)
        self._freeze(state=state, _free=free, _levels=chosen, _tick=tick)

    @property
    def e_ops(self) -> dict[str, np.ndarray]:
        """`"coherence"`: the qubit's σx, or in the laboratory frame the complex σx + iσy."""
        operator = np.zeros((len(self.state),) * 2)
        operator[self._levels[0], self._levels[1]] = 2
        return {"coherence": operator if self._free.static.any() else (operator + operator.T) / 2}

    def free_decay(self) -> Model:
        """The model with no pulses."""
        return self._free

    def hahn_echo(self, duration: Any) -> Model:
        """One π pulse, halfway from time 0 to `duration`."""
        return self.cpmg(1, duration)

    def cpmg(self, pulses: int, duration: Any) -> Model:
        """π pulses at τ, 3τ, 5τ, …, with 2τ × `pulses` = `duration`, which has a unit."""
        count = checks.whole_number(pulses, "pulses")
        end = units.scalar(duration, units.TIME, "duration") / self._tick
        if end < 0:
            raise ValueError(f"duration must not be negative, not {duration!r}.")
        free, flip = self._free, np.eye(len(self.state))
        flip[self._levels] = flip[self._levels[::-1]]
        times = (np.arange(count) + 0.5) * end / count
        phases = np.exp(-1j * np.outer(times, free.static.diagonal()))  # of the rotating frame
        unitaries = phases[:, :, None] * flip * phases[:, None].conj()
        sequence = zip(times, unitaries, strict=True)
        model = Model(free.static, free.L, free.bath, pulses=sequence)
        model._freeze(_time_unit=free._time_unit, _neglected=free._neglected)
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


def _warn_of_quadrupoles(nuclei: list[Nucleus]) -> None:
    if names := ", ".join(dict.fromkeys(x.isotope for x in nuclei if x.j > 0.5)):
        warnings.warn(
            f"The quadrupole term of {names} is not in the model. Unless the field lies along its "
            "axis, it can change an echo entirely, as it does for an NV centre's own 14N.",
            checks.AccuracyWarning,
            stacklevel=3,
        )


def _second_order_rate(
    L: np.ndarray, energies: np.ndarray, chosen: list[int], tensors: np.ndarray, j: np.ndarray
) -> float:
    """The shift Σ |V_ab|² / |E_a − E_b| of the two levels. Warns where the expansion fails."""
    flips = np.einsum("aik,nab->iknb", L[:, chosen], tensors)
    size = np.sqrt((abs(flips) ** 2).sum(3) @ (j * (j + 1) / 3))
    size[[0, 1], chosen] = 0
    gaps = abs(energies[chosen, None] - energies)
    if (size > _SECULAR_LIMIT * gaps).any():
        warnings.warn(
            "The hyperfine couplings are not small beside the electron's level spacing, so the "
            "nuclei can flip it. Pass secular=False, or check field and zero_field_splitting.",
            checks.AccuracyWarning,
            stacklevel=3,
        )
        return 0.0
    return float((size**2 / np.maximum(gaps, 1e-300)).sum())
