"""A bath of bosonic modes, each held as a spin so long that only round-off tells them apart."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.checks import check_count, per_spin
from spinqsd_tn.model.spectral import Continuum, finer, thermal_grid
from spinqsd_tn.model.tilt import tilt_by_field
from spinqsd_tn.model.tracking import is_tracked, tracked
from spinqsd_tn.spin.operators import MODE_TWO_J
from spinqsd_tn.spin.quadrature import Polynomials
from spinqsd_tn.spin.thermal import occupation

_AS_A_SPIN = 2 / math.sqrt(MODE_TWO_J)  # a + a† is this times Jx
_MOST_QUANTA = 1e7  # in a mode. The spin that stands for it then differs by 1e-6
_MOST_BY_GAUSS, _FINE = 128, 2**15  # modes, which take a fifth of a second from a grid so fine


class BosonBath(checks.Frozen):
    """A bath of N harmonic modes, which add Σ ω a†a + L Σ g (a + a†) to the Hamiltonian.

    L is the one Hermitian operator that the `Model` is given with it.

    Args:
        g: The N couplings, as angular frequencies.
        omega: The frequency: one number for all modes, or one for each.
        beta: The inverse temperature, for all or for each. `inf` is the vacuum.

    Attributes:
        g: The couplings, of shape (N,).
        omega: The frequencies, of shape (N,).
        beta: The inverse temperatures, of shape (N,).

    >>> BosonBath([0.1, 0.2], [1, 2], beta=0.5)
    <BosonBath of 2 modes, warm>
    """

    g: np.ndarray
    omega: np.ndarray
    beta: np.ndarray
    _continuum: tuple[np.ndarray, np.ndarray] | None = None  # as from `thermal_grid`

    def __init__(self, g: Any, omega: Any, *, beta: Any = np.inf) -> None:
        g = tracked(checks.reals, g, "g")
        if g.ndim != 1:
            raise ValueError(f"g must list one coupling a mode, but has shape {g.shape}.")
        check_count(len(g), "g")
        omega = tracked(per_spin, omega, "omega", len(g))
        beta = tracked(per_spin, beta, "beta", len(g), allow_inf=True)
        if (omega < 0).any():
            raise ValueError(f"omega must not be negative, but holds {omega.min()}.")
        self._freeze(g=g, omega=omega, beta=beta)
        if (hot := self._exponent < 1 / _MOST_QUANTA).any():
            raise ValueError(
                f"beta × omega must be at least {1 / _MOST_QUANTA:g}, or a mode's energy has no "
                f"bound, but beta is {beta[hot][0]:g} at omega = {omega[hot][0]:g}."
            )

    @classmethod
    def from_spectral_density(
        cls, J: Callable[[Any], Any], n: int, omega_max: float, *, beta: float = np.inf
    ) -> Self:
        """n modes that sample J(ω) = π Σ g² δ(ω − ω_λ) between 0 and `omega_max`.

        J counts as zero above `omega_max`. Up to 128 modes are the nodes of Gauss's rule for
        J(ω) coth(βω/2), and serve until about t = 4 (n − 5)/`omega_max`. More modes lie on a fine
        grid, which the MPS methods merge as far as each run allows. `solve` warns where the modes
        are too few for a run.
        """
        check_count(checks.whole_number(n, "n"), "n")
        omega_max = checks.positive_number(omega_max, "omega_max")
        beta = math.inf if beta == math.inf else checks.positive_number(beta, "beta")
        weights, omega = thermal_grid(J, n if n > _MOST_BY_GAUSS else _FINE, omega_max, beta)
        if n <= _MOST_BY_GAUSS and weights.any():
            rule = Polynomials.of(omega, weights, n).rule()
            weights, omega = weights.sum() * rule.weights, rule.nodes
        elif n <= _MOST_BY_GAUSS:
            weights, omega = np.zeros(n), np.full(n, omega_max)
        # The slowest modes are static fields over any run, and keep their variance at a larger ω.
        omega = np.maximum(omega, max(2 / _MOST_QUANTA / beta, 1e-300))
        bath = cls(np.sqrt(weights * np.tanh(beta * omega / 2)), omega, beta=beta)
        bath._freeze(_continuum=thermal_grid(J, finer(n), omega_max, beta))
        return bath

    def __len__(self) -> int:
        return len(self.g)

    def __repr__(self) -> str:
        return (
            f"<BosonBath of {len(self)} modes, {'cold' if np.isinf(self.beta).all() else 'warm'}>"
        )

    def correlation(self, t: Any) -> np.ndarray:
        """The free bath's correlation ⟨B(t) B(0)⟩, with B = Σ g (a + a†), in the shape of `t`."""
        return self.as_spins().correlation(t)[..., 0, 0]

    @property
    def _exponent(self) -> np.ndarray:
        return np.asarray(self.beta * np.where(np.isinf(self.beta), 1, self.omega))

    def as_spins(self) -> SpinBath:
        """The bath that a `Model` holds in its place."""
        count, z = len(self), np.array([0.0, 0.0, 1.0])
        bath, two_j = SpinBath.__new__(SpinBath), np.full(count, MODE_TWO_J)
        coupling = _AS_A_SPIN * self.g[:, None, None] * np.eye(1, 3)
        field = np.outer(-self.omega, z) + 0.0
        bath._freeze(coupling=coupling, field=field, j=two_j / 2, two_j=two_j)
        bath._freeze(exponent=self._exponent, axis=np.tile(z, (count, 1)))
        if is_tracked(self.omega, self.beta):
            bath._freeze(_tilt=tilt_by_field(field, self.beta, bath.exponent, bath.axis))
        if self._continuum is not None:
            g, omega = _AS_A_SPIN * np.sqrt(self._continuum[0]), self._continuum[1]
            bath._freeze(_continua=(Continuum(range(count), [0], g, omega),))
        return bath


def thermofield(bath: SpinBath) -> SpinBath:
    """With each warm mode as two in their vacuum, at ω and −ω: Eq. (62) of the theory."""
    warm = bath._modes[np.isfinite(bath.exponent[bath._modes])]
    if not len(warm):
        return bath
    quanta, spins = occupation(bath.exponent[warm]), np.append(np.arange(len(bath)), warm)
    factors, signs, exponent = np.ones(len(spins)), np.ones(len(spins)), bath.exponent[spins]
    factors[warm], factors[len(bath) :] = np.sqrt(1 + quanta), np.sqrt(quanta)
    signs[len(bath) :] = -1
    exponent[warm] = exponent[len(bath) :] = np.inf
    doubled = bath.changed(pairs=None, gibbs_state=None).derived(
        spins, bath.coupling[spins] * factors[:, None, None]
    )
    doubled._freeze(field=doubled.field * signs[:, None], exponent=exponent, pairs=bath.pairs)
    if bath.gibbs_state:
        doubled._thermalise(bath.gibbs_state.beta[spins])
    return doubled
