"""One electron spin, such as a defect centre, used as a qubit among nuclei."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.channels import in_frame
from spinqsd_tn.model.functions import Magnitude
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.tracking import detached, is_tracked
from spinqsd_tn.systems import units
from spinqsd_tn.systems.centre import CentreTerms
from spinqsd_tn.systems.centre_nuclei import CentreSpins
from spinqsd_tn.systems.couplings import Dipoles, check_positions, quadrupoles
from spinqsd_tn.systems.default_terms import NuclearBath, TermChoices
from spinqsd_tn.systems.levels import by_energy, by_projection
from spinqsd_tn.systems.nucleus import Nucleus, arrays, listed
from spinqsd_tn.systems.second_order import SecondOrder

# Other levels of amplitude a take up to 4a² from a coherence, which is then half the default tol.
_SECULAR_LIMIT = 0.035
_ADVICE = " The bath can flip the electron. To ignore that, give CentralSpin secular=True."
_XY8 = np.array([1, 1j, 1, 1j, 1j, 1, 1j, 1])  # each pulse's axis, as x + iy


class CentralSpin(checks.Frozen):
    """One electron spin among nuclei, such as an NV centre, used as a qubit.

    H = D S_z² + E (S_x² − S_y²) + μ_B B·g·S + Σ (S·A·I + I·Q·I − γ B·I), with g > 0.

    Two eigenstates of the centre make the qubit. The centre is the electron, with its
    `centre_nuclei` if it has any. The other nuclei are unpolarised.
    `free_decay`, `hahn_echo`, `cpmg` and `xy` each give a `Model`. Pulses are instantaneous and,
    except in `xy`, about the x axis of the qubit's rotating frame.

    A term whose argument is left at None is included, unless a bound or a measurement shows that
    it changes the coherence by less than 0.001 over the run. Couplings of pairs reach so far that
    the rest change it by about 0.0025 at most.

    Args:
        nuclei: The bath: a list of `Nucleus`, as from `read_nuclei` or `Lattice.draw`.
        field: B with its unit: a vector, or one number along z, such as `"400 G"`.
        spin: The electron's spin S.
        zero_field_splitting: D.
        strain: E.
        g: One number, the diagonal, or 3 × 3 with rows that belong to the field. The default is
            the free electron's. A hyperfine tensor that was computed from a position follows it.
        centre_nuclei: Nuclei that are part of the centre, such as a donor's own. They need
            `transition`. One with a position also couples to the bath's nuclei as a dipole.
        transition: The qubit's two levels, numbered by rising energy from 0, in place of `levels`.
        levels: The qubit's two values of m, along z or, with no splitting, along B. The default
            is (0, −1) for a whole spin and (½, −½) otherwise.
        secular: Whether to keep the two levels alone, in their rotating frame, with no flips
            by the nuclei. That is pure dephasing. Otherwise the model has all levels, in the
            laboratory frame. By default it has all levels if the bath can flip the electron.
        quadrupole: Whether the nuclei's tensors Q count. By default they do.
        nuclear_dipolar: Whether nuclei couple to each other as dipoles, or the distance up to
            which they do. Either needs all positions. By default those with a position do, as
            far as it matters.
        mediated: Whether a secular model has the terms of second order in A, on each nucleus and
            between nuclei. Beyond the range of the dipoles, only strong ones are kept.
        time_unit: The unit of `tlist` and `dt`.

    Attributes:
        state: The equal superposition of the two levels.

    >>> import spinqsd_tn as sq
    >>> carbon = Nucleus.at("13C", "0.5 0 0.5 nm")
    >>> nv = CentralSpin([carbon], field="400 G", spin=1, zero_field_splitting="2.87 GHz")
    >>> result = sq.solve(nv.hahn_echo("4.67 us"), nv.state, [0, 4.67], nv.e_ops)
    >>> result.expect["magnitude"].round(3)  # after two Larmor periods, the echo is whole
    array([1., 1.])
    """

    state: np.ndarray
    _free: Model
    _levels: list[int]
    _tick: float
    _energies: np.ndarray  # in rad/s
    _frame: np.ndarray  # the energies with which the pulses' frame rotates

    def __init__(
        self,
        nuclei: Iterable[Nucleus],
        *,
        field: Any,
        spin: float = 0.5,
        zero_field_splitting: Any = 0,
        strain: Any = 0,
        g: Any = None,
        centre_nuclei: Iterable[Nucleus] = (),
        transition: tuple[int, int] | None = None,
        levels: tuple[float, float] | None = None,
        secular: bool | None = None,
        quadrupole: bool | None = None,
        nuclear_dipolar: Any = None,
        mediated: bool | None = None,
        time_unit: str = "us",
    ) -> None:
        time_unit = units.unit_of(time_unit, units.TIME, "time_unit")
        tick = units.TIME.units[time_unit]
        spin = checks.spin_length(spin, "spin")
        B = units.vector(field, units.FIELD, "field")
        g = None if g is None else units.g_tensor(g, "g")
        D = units.single(zero_field_splitting, units.COUPLING, "zero_field_splitting")
        E = units.single(strain, units.COUPLING, "strain")
        split = bool(D or E or is_tracked(D, E))
        if spin == 0.5 and split:
            raise ValueError(
                f"{'zero_field_splitting' if D else 'strain'} does nothing to a spin ½. Set spin, "
                "which is 1 for an NV centre."
            )
        nuclei, centre_nuclei = listed(nuclei, "nuclei"), listed(centre_nuclei, "centre_nuclei")
        spins = CentreSpins.of(spin, centre_nuclei)
        _check_qubit(levels, transition, centre_nuclei)
        Q = quadrupoles(centre_nuclei + nuclei, quadrupole, needed=True)
        secular, mediated = _optional(secular, "secular"), _optional(mediated, "mediated")
        choices = TermChoices(secular, mediated, _reach(nuclear_dipolar))
        if choices.reach is not None:
            check_positions(nuclei, centre_nuclei)
        independent = isinstance(nuclear_dipolar, bool | np.bool_) and not nuclear_dipolar

        S, count = spins.vectors[0], len(centre_nuclei)
        zeeman = np.tensordot(units.ELECTRON_GAMMA * (B if g is None else B @ g), S, 1)
        H = zeeman + D * S[2] @ S[2] + E * (S[0] @ S[0] - S[1] @ S[1])
        if centre_nuclei:
            H = H + spins.nuclear_terms(B, g, Q[:count], not independent)
        energies, basis, chosen = (
            by_projection(H, S[2] if split or not B.any() else zeeman, levels)
            if transition is None
            else by_energy(H, transition)
        )
        tensors, gamma, j = arrays(nuclei, g)
        L, tensors = spins.coupled_to(nuclei, tensors, not independent)
        bath = SpinBath.from_tensors(
            tick * tensors, -tick * gamma * B, j, beta=0, quadrupole=tick * Q[count:]
        )
        whole = Model(np.diag(tick * energies), basis.conj().T @ L @ basis, bath)
        dipoles = None if independent else Dipoles.of(nuclei)
        centre = CentreTerms(whole, *_reduction(whole, chosen, choices), dipoles, tick)
        free = NuclearBath.model_of(centre, choices).changed(_time_unit=time_unit)
        frame = tick * energies
        if centre.levels is not None:
            chosen, frame = [0, 1], np.zeros(2)
        elif secular is None:
            free = free.changed(_advice=_ADVICE)
        state = np.eye(len(frame))[chosen].sum(0) / np.sqrt(2)
        self._freeze(state=state, _free=free, _levels=chosen, _tick=tick, _frame=frame)
        self._freeze(_energies=np.sort(detached(energies)))

    def energies(self, unit: str) -> np.ndarray:
        """The centre's levels in a unit such as `"GHz"`, rising, as `transition` numbers them.

        >>> bismuth = [Nucleus("209Bi", "1475.4 MHz", quadrupole=0)]
        >>> donor = CentralSpin([], field="80 mT", centre_nuclei=bismuth, transition=(13, 6))
        >>> donor.energies("GHz")[[13, 6]].round(2)
        array([ 3.27, -3.77])
        """
        return self._energies / units.size(unit, units.COUPLING, "energies")

    @property
    def e_ops(self) -> dict[str, Any]:
        """`"magnitude"`, which is `|2ρ₀₁|` and gives T2, and `"coherence"`: the qubit's σx, which
        is the real part of 2ρ₀₁, or in the laboratory frame the complex σx + iσy.
        """
        operator = np.zeros((len(self.state),) * 2)
        operator[self._levels[0], self._levels[1]] = 2
        coherence = operator if self._frame.any() else (operator + operator.T) / 2
        return {"coherence": coherence, "magnitude": Magnitude(*self._levels)}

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
        model._freeze(_time_unit=free._time_unit, _advice=free._advice, _timed_from_zero=count > 0)
        if model.sequence and self._frame.any():
            model._freeze(_frame=self._frame)
        return model


def _check_qubit(levels: Any, transition: Any, centre_nuclei: list[Nucleus]) -> None:
    if centre_nuclei and transition is None:
        raise ValueError(
            "With centre_nuclei, a value of m names no level. Give the qubit as transition: two "
            "levels of the centre, numbered by rising energy from 0."
        )
    if levels is not None and transition is not None:
        raise ValueError("levels and transition both name the qubit. Leave levels out.")


def _optional(value: Any, name: str) -> bool | None:
    return None if value is None else checks.flag(value, name)


def _reach(dipolar: Any) -> float | None:
    if dipolar is None or isinstance(dipolar, bool | np.bool_):
        return math.inf if dipolar else None
    if (distance := units.scalar(dipolar, units.LENGTH, "nuclear_dipolar")) <= 0:
        raise ValueError(f"nuclear_dipolar must be a positive distance, not {dipolar!r}.")
    return distance


def _reduction(
    whole: Model, levels: list[int], choices: TermChoices
) -> tuple[list[int] | None, SecondOrder | None]:
    """The two levels if they are kept alone, and their terms of second order."""
    if choices.secular is False:
        return None, None
    second = SecondOrder.of(whole, levels)
    if second.admixture <= _SECULAR_LIMIT:
        return levels, None if choices.mediated is False else second
    if choices.secular is None:
        return None, None
    text = (
        "With secular=True the bath cannot flip the electron, but it does: a spin is near "
        "resonance, or the couplings are not small beside the level spacing. Leave secular out"
    )
    if choices.mediated and second.admixture > 0.5:  # from which the series diverges
        raise ValueError(f"{text}, or mediated, whose terms diverge.")
    warnings.warn(f"{text} to keep all levels.", checks.AccuracyWarning, stacklevel=3)
    return levels, second if choices.mediated else None
