"""Two electrons, each among its own nuclei."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.observables import Integral
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus, arrays, listed


class RadicalPair(checks.Frozen):
    """H = γₑ B·(S₁ + S₂) − J (2 S₁·S₂ + ½) + S₁·D·S₂ + Σ S·A·I − Σ γ B·I, with γₑ > 0.

    The nuclei are unpolarised. The pair recombines by Haberkorn's rule.

    Args:
        first: The nuclei of the first electron.
        second: The nuclei of the second.
        field: B, as a vector or along z.
        exchange: J. The singlet lies 2J above the triplet.
        dipolar: The tensor D, or the number D of (2D/3) diag(−1, −1, 2), which is negative.
        singlet_rate: k_S, such as `"1 /us"`.
        triplet_rate: k_T.
        nuclear_zeeman: Whether to include the last term.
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
    _singlet_rate: float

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
        nuclear_zeeman: bool = True,
        time_unit: str = "ns",
    ) -> None:
        time_unit = units.unit_of(time_unit, units.TIME, "time_unit")
        tick = units.TIME.units[time_unit]
        first, second = listed(first, "first"), listed(second, "second")
        B = units.vector(field, units.FIELD, "field")
        J = units.scalar(exchange, units.COUPLING, "exchange")
        D = units.tensor(dipolar, "dipolar", (-2 / 3, -2 / 3, 4 / 3))
        rates = {"singlet_rate": singlet_rate, "triplet_rate": triplet_rate}
        k_S, k_T = (tick * units.scalar(rate, units.RATE, name) for name, rate in rates.items())
        if min(k_S, k_T) < 0:
            raise ValueError("singlet_rate and triplet_rate must not be negative.")

        S1, S2 = np.kron(jmat(0.5), np.eye(2)), np.kron(np.eye(2), jmat(0.5))
        H = np.tensordot(units.ELECTRON_GAMMA * B, S1 + S2, 1) - J / 2 * np.eye(4)
        H += np.einsum("ab,aij,bjk->ik", D - 2 * J * np.eye(3), S1, S2)
        tensors, gamma, j = arrays(first + second)
        coupling = np.zeros((len(j), 6, 3))
        coupling[: len(first), :3], coupling[len(first) :, 3:] = np.split(tensors, [len(first)])
        bath = SpinBath.from_tensors(tick * coupling, -tick * gamma * B * nuclear_zeeman, j, beta=0)
        singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
        projector = np.outer(singlet, singlet)
        loss = k_S * projector + k_T * (np.eye(4) - projector)
        model, triplet = Model(tick * H, [*S1, *S2], bath, loss=loss), (np.eye(4) - projector) / 3
        model._freeze(_time_unit=time_unit)
        self._freeze(model=model, singlet=singlet, triplet=triplet, _singlet_rate=k_S)

    @property
    def e_ops(self) -> dict[str, Any]:
        """`"singlet"`, its probability, and with a `singlet_rate` the `"singlet_yield"` so far."""
        projector = np.outer(self.singlet, self.singlet)
        rate = self._singlet_rate
        return {"singlet": projector} | (
            {"singlet_yield": Integral(rate * projector)} if rate else {}
        )
