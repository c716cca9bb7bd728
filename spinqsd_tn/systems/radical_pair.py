"""Two electrons, each among its own nuclei."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.cosine import Cosine
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.observables import Integral
from spinqsd_tn.model.tracking import is_tracked
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.systems import foreign, relaxation, units
from spinqsd_tn.systems.couplings import quadrupoles
from spinqsd_tn.systems.nucleus import Nucleus, arrays, listed

_SPINS = np.array([np.kron(jmat(0.5), np.eye(2)), np.kron(np.eye(2), jmat(0.5))])


class RadicalPair(checks.Frozen):
    """Two radicals, each an electron among its own nuclei, as a `Model` in physical units.

    H = μ_B Σ B·g·S − J (2 S₁·S₂ + ½) + S₁·D·S₂ + Σ (S·A·I + I·Q·I − γ B·I), with g > 0.

    The nuclei are unpolarised. The pair recombines by Haberkorn's rule. `random_field_rate`, `t1`
    and `t2` take one value for both radicals, or one each: `["1 us", "5 us"]`.

    Args:
        first: The nuclei of the first electron.
        second: The nuclei of the second.
        field: B, as a vector or along z.
        exchange: J. The singlet lies 2J above the triplet.
        dipolar: The tensor D, or the number D of (2D/3) diag(−1, −1, 2), which is negative.
        singlet_rate: k_S, such as `"1 /us"`.
        triplet_rate: k_T.
        escape_rate: The rate at which the pair separates, whatever its spin.
        first_g: The first electron's g: one number, its diagonal, or 3 × 3 with rows that belong
            to the field. The default is the free electron's.
        second_g: The second's.
        random_field_rate: k, which adds k (Σ Sᵃ ρ Sᵃ − ¾ ρ) for each electron, and so damps each
            component of its spin at the rate k.
        singlet_triplet_dephasing: k, which adds −k (P_S ρ P_T + P_T ρ P_S).
        t1: The time in which an electron's spin along `field` decays to 0. In zero field, that is
            along z. `math.inf` stands for a radical with none.
        t2: The time in which its spin across the field decays: at most 2 `t1`, the default.
        rf_field: The amplitude B₁ of a field B₁ cos(2πνt + φ): a vector, or one
            number along x if `field` is perpendicular to that.
        rf_frequency: ν, such as `"1.4 MHz"`.
        rf_phase: φ in radians.
        isotropic: Whether each tensor is averaged over all orientations, as for a molecule that
            tumbles. That leaves the means of A and g, and nothing of D and Q. By default they are
            whole, but it must be given for an object of RadicalPy with anisotropic tensors.
        quadrupole: Whether the nuclei's tensors Q count. By default they do.
        nuclear_zeeman: Whether to include −γ B·I, for `field` and `rf_field`.
        time_unit: The unit of `tlist` and `dt`.

    Attributes:
        model: The `Model`, in the basis ↑↑, ↑↓, ↓↑, ↓↓.
        singlet: The singlet's vector.
        triplet: The density matrix of an unpolarised triplet.

    >>> import spinqsd_tn as sq
    >>> rates = {"singlet_rate": "1 /us", "triplet_rate": "1 /us"}
    >>> pair = RadicalPair([Nucleus("1H", "1 mT")], [], field=0, **rates)
    >>> result = sq.solve(pair.model, pair.singlet, [0, 15000], pair.e_ops, tol=1e-4)
    >>> round(float(result.expect["singlet_yield"][-1]), 3)
    0.625
    """

    model: Model
    singlet: np.ndarray
    triplet: np.ndarray

    def __init__(
        self,
        first: Iterable[Nucleus],
        second: Iterable[Nucleus],
        *,
        field: Any,
        exchange: Any = 0,
        dipolar: Any = 0,
        singlet_rate: Any = 0,
        triplet_rate: Any = 0,
        escape_rate: Any = 0,
        first_g: Any = None,
        second_g: Any = None,
        random_field_rate: Any = 0,
        singlet_triplet_dephasing: Any = 0,
        t1: Any = None,
        t2: Any = None,
        rf_field: Any = None,
        rf_frequency: Any = None,
        rf_phase: float = 0,
        isotropic: bool | None = None,
        quadrupole: bool | None = None,
        nuclear_zeeman: bool = True,
        time_unit: str = "ns",
    ) -> None:
        time_unit = units.unit_of(time_unit, units.TIME, "time_unit")
        tick = units.TIME.units[time_unit]
        first, second = _nuclei(first, "first", isotropic), _nuclei(second, "second", isotropic)
        tumbles = isotropic is not None and checks.flag(isotropic, "isotropic")
        B = units.vector(field, units.FIELD, "field")
        J = units.single(exchange, units.COUPLING, "exchange")
        D = units.tensor(dipolar, "dipolar", (-2 / 3, -2 / 3, 4 / 3))
        k_S = tick * relaxation.rate(singlet_rate, "singlet_rate")
        k_T = tick * relaxation.rate(triplet_rate, "triplet_rate")
        k_E = tick * relaxation.rate(escape_rate, "escape_rate")
        k_D = tick * relaxation.of_jumps(singlet_triplet_dephasing, "singlet_triplet_dephasing")
        flips = tick * relaxation.flip_rates(random_field_rate, t1, t2)

        tensors, gamma, j = arrays(first + second)
        Q = quadrupoles(first + second, False if tumbles else quadrupole, needed=False)
        g = np.stack([units.g_tensor(first_g, "first_g"), units.g_tensor(second_g, "second_g")])
        if tumbles:
            tensors, g, D = map(units.averaged, (tensors, g, D))

        (S1, S2), radio = _SPINS, _radio(rf_field, rf_frequency, rf_phase, B, tick)
        steady = sum((f(0) * B1 for B1, f in radio if not f.omega), B)
        radio = [(tick * B1, f) for B1, f in radio if f.omega]
        moment = np.tensordot(g[0], S1, 1) + np.tensordot(g[1], S2, 1)
        H = np.tensordot(units.ELECTRON_GAMMA * steady, moment, 1) - J / 2 * np.eye(4)
        H = H + np.einsum("ab,aij,bjk->ik", D - 2 * J * np.eye(3), S1, S2)
        of_first = (np.arange(len(j)) < len(first))[:, None, None]
        coupling = np.concatenate([np.where(x, tensors, 0.0) for x in (of_first, ~of_first)], 1)
        zeeman = -gamma * steady * nuclear_zeeman
        bath = SpinBath.from_tensors(tick * coupling, tick * zeeman, j, beta=0, quadrupole=tick * Q)
        singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
        projector = np.outer(singlet, singlet)
        others = np.eye(4) - projector
        loss = k_S * projector + k_T * others
        c_ops = relaxation.spin_flips(_SPINS, flips, B)
        c_ops += [np.sqrt(k_D / 2) * (projector - others)] * bool(k_D)
        drives = [[np.tensordot(units.ELECTRON_GAMMA * B1, moment, 1), f] for B1, f in radio]
        model = Model(
            [tick * H, *drives] if drives else tick * H,
            [*S1, *S2],
            bath,
            bath_drives=[[-gamma * B1, f] for B1, f in radio if nuclear_zeeman and len(j)],
            loss=loss + k_E * np.eye(4),
            c_ops=c_ops,
        )
        reactions = ("singlet_rate", k_S), ("triplet_rate", k_T), ("escape_rate", k_E)
        model._freeze(_time_unit=time_unit, _reactions=reactions)
        self._freeze(model=model, singlet=singlet, triplet=others / 3)
        needs_axis = not B.any() and not all(math.isclose(*x) for x in flips)
        if needs_axis and any(map(units.is_anisotropic, [D, *tensors, *Q])):
            warnings.warn(
                "field is 0, so t1 and t2 act along z, and the result depends on that axis. To "
                "choose it, as a powder average must, give a tiny field such as 1e-9 mT along it.",
                checks.AccuracyWarning,
                stacklevel=2,
            )

    @property
    def e_ops(self) -> dict[str, Any]:
        """`"singlet"`, its probability, and with a `singlet_rate` the `"singlet_yield"` so far."""
        reacted = self.yields["singlet_yield"]
        e_ops = {"singlet": np.outer(self.singlet, self.singlet)}
        reacts = reacted.operator.any() or is_tracked(reacted.operator)
        return e_ops | ({"singlet_yield": reacted} if reacts else {})

    @property
    def yields(self) -> dict[str, Any]:
        """For `e_ops`: the `"singlet_yield"`, `"triplet_yield"` and `"escape_yield"` so far, and
        the share that is `"unreacted"`. They sum to 1, at the rates of the pair that is solved.
        """
        singlet, e_ops = np.outer(self.singlet, self.singlet), dict[str, Any]()
        projectors = singlet, np.eye(4) - singlet, np.eye(4)
        for (name, rate), projector in zip(self.model._reactions, projectors, strict=True):
            integral = Integral(rate * projector).changed(_reaction=(name, projector))
            e_ops[name.replace("rate", "yield")] = integral
        return e_ops | {"unreacted": np.eye(4)}


def _nuclei(value: Any, name: str, isotropic: bool | None) -> list[Nucleus]:
    value = list(value) if isinstance(value, Iterator) else value
    nuclei = listed(value, name)
    members = [*value] if isinstance(value, Iterable) else [value]
    if isotropic is None and foreign.anisotropic(members):
        raise ValueError(
            f"{name} comes from RadicalPy with anisotropic tensors, of which RadicalPy itself uses "
            "the means by default. Pass isotropic=True for those, as in a solution, or "
            "isotropic=False for the whole tensors of an oriented molecule."
        )
    return nuclei


def _radio(
    field: Any, frequency: Any, phase: Any, static: np.ndarray, tick: float
) -> list[tuple[np.ndarray, Cosine]]:
    """The amplitude of a radio-frequency field with its wave, unless that vanishes."""
    if (field is None) != (frequency is None):
        raise ValueError("rf_field and rf_frequency must be given together.")
    if (angle := checks.reals(phase, "rf_phase")).ndim:
        raise ValueError(f"rf_phase must be one number, not {angle.size}.")
    if field is None:
        return []
    if (omega := units.scalar(frequency, units.FREQUENCY, "rf_frequency")) < 0:
        raise ValueError(f"rf_frequency must not be negative, but is {frequency!r}.")
    amplitude = units.vector(field, units.FIELD, "rf_field")
    if not (amplitude.any() or is_tracked(amplitude)):
        return []
    if not units.to_si(field, units.FIELD, "rf_field").ndim:
        if abs(static[0]) > 1e-12 * abs(static).max():
            raise ValueError(
                "One number for rf_field lies along x, which is not perpendicular to this field. "
                "Give its three components."
            )
        amplitude = amplitude[::-1]
    return [(amplitude, Cosine(tick * omega, float(angle)))]
