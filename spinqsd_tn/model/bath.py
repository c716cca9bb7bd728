"""The bath of spins."""

import contextlib
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath_state import starting_state
from spinqsd_tn.model.bilinear import Pairs, checked_pairs, checked_quadrupole
from spinqsd_tn.model.checks import check_count, per_spin
from spinqsd_tn.model.gibbs import GibbsState
from spinqsd_tn.model.given_states import GivenStates
from spinqsd_tn.model.spectral import Continuum, continuum, discretize
from spinqsd_tn.model.tracking import detached, is_tracked, tracked
from spinqsd_tn.spin import thermal
from spinqsd_tn.spin.labels import Labels, draw_labels
from spinqsd_tn.spin.operators import LONGEST_J, MAX_J, MODE_TWO_J, lengths_of, stacked_kron

LONG = f"spins longer than {MAX_J}"  # a term of a model
MODES = "bosonic modes"  # and another

# The cached properties, which `changed` drops.
_DERIVED = "_moments", "_long_spins", "_modes", "_coupled", "_is_pure", "_isolated", "_larmor"


class SpinBath(checks.Frozen):
    """A bath of N independent spins J_λ, with their couplings and their initial state.

    The spins add Σ g_λ L·J_λ − Σ ω_λ J_λᶻ to the Hamiltonian, where L holds the three operators of
    the `Model`. For anisotropic couplings use `from_tensors`, and for a continuum
    `from_spectral_density`.

    Args:
        g: The N couplings, as angular frequencies.
        omega: The Larmor frequency: one number for all spins, or one for each.
        j: The spin length, for all or for each. Above 100, it needs an MPS method or `Exact`.
        beta: The inverse temperature, for all or for each. 0 is unpolarised, and `inf` is the
            ground state (up where the field is zero).
        polarization: ⟨J⟩/j, of shape (3,) or (N, 3), for the state ∝ exp(h e·J).
        states: A vector or a density matrix for each spin, in the basis of `jmat`, or one vector
            for all. Trajectories take only mixtures of coherent states. With none of `beta`,
            `polarization` and `states`, the temperature is zero.

    Attributes:
        coupling: The tensors G_λ, of shape (N, M, 3).
        field: The fields b_λ, of shape (N, 3).
        j: The spin lengths, of shape (N,).

    >>> bath = SpinBath([0.1, 0.2], omega=1.0, beta=0.5)
    >>> len(bath), bath.polarization[0].round(3).tolist()
    (2, [0.0, 0.0, 0.245])
    """

    # Where the spins' index runs fastest in memory, NumPy goes over a large bath thrice as fast.
    coupling: np.ndarray
    field: np.ndarray
    j: np.ndarray
    two_j: np.ndarray
    # Spin λ starts in the state ∝ exp(exponent_λ axis_λ·J). For those of `gibbs_state` that is 1.
    # For those of `states`, the exponent says only whether they are pure: it is 0 or infinite.
    exponent: np.ndarray
    axis: np.ndarray
    quadrupole: np.ndarray | None = None  # (N, C, 3, 3), as `bilinear` explains
    pairs: Pairs | None = None
    gibbs_state: GibbsState | None = None
    states: GivenStates | None = None
    _origins: np.ndarray | None = None  # (N,): the bath that each spin is from, if they are joined
    _count = 1  # of those baths
    _tilt: np.ndarray | None = None  # (N, 3): zeros whose tensor follows that state, see `tilt`
    _continua: tuple[Continuum, ...] = ()  # that some of its spins are to stand for
    _harmonic: np.ndarray | None = None  # for `Exact`, which spins have the ladders of a mode
    _copies: np.ndarray | int = 1  # of equal spins, whose total each spin is. j is its longest

    def __init__(
        self,
        g: Any,
        omega: Any,
        j: Any = 0.5,
        *,
        beta: Any = None,
        polarization: Any = None,
        states: Any = None,
    ) -> None:
        g = tracked(checks.reals, g, "g")
        if g.ndim != 1:
            raise ValueError(
                f"g must list one coupling a spin, but has shape {g.shape}. "
                "For tensors, use SpinBath.from_tensors."
            )
        check_count(len(g), "g")
        omega = tracked(per_spin, omega, "omega", len(g))
        field = np.concatenate([np.zeros((2, len(g))), -omega[None]]).T
        if beta is None and polarization is None and states is None:
            beta = np.inf
        self._fill((np.eye(3)[..., None] * g).T, field, j, beta, polarization, states)

    @classmethod
    def from_tensors(
        cls,
        coupling: Any,
        field: Any,
        j: Any = 0.5,
        *,
        beta: Any = None,
        polarization: Any = None,
        states: Any = None,
        quadrupole: Any = None,
        pairs: Any = None,
    ) -> Self:
        """The general bath, which adds Σ G_λ[a, b] L_a J_λᵇ + Σ b_λ·J_λ to the Hamiltonian.

        Args:
            coupling: The tensors G_λ, of shape (N, M, 3), for a `Model` with M operators `L`.
            field: The fields b_λ, of shape (3,) or (N, 3).
            j: The spin length, for all spins or for each.
            beta: Gives the Gibbs state of the fields, quadrupoles and pairs together, and `inf` the
                even mixture of their ground states. Spins of a pair must have the same `beta`.
            polarization: Gives a product state. This, `states` or `beta` is required.
            states: Gives any product state, as for `SpinBath`.
            quadrupole: Symmetric tensors of shape (N, 3, 3), which add Σ J_λ·Q_λ·J_λ.
            pairs: Entries `(i, k, T)`, each of which adds J_i·T·J_k. The hierarchy takes neither
                pairs nor quadrupoles.
        """
        coupling = tracked(checks.reals, coupling, "coupling")
        if coupling.ndim != 3 or coupling.shape[2] != 3 or not coupling.shape[1]:
            raise ValueError(f"coupling must have shape (N, M, 3), not {coupling.shape}.")
        check_count(len(coupling), "coupling")
        if beta is None and polarization is None and states is None:
            raise ValueError(
                "Give beta or polarization, or states. For unpolarised nuclei, pass beta=0."
            )
        bath = cls.__new__(cls)
        field = tracked(per_spin, field, "field", len(coupling), (3,))
        bath._fill(coupling, field, j, beta, polarization, states)
        bath._freeze(quadrupole=checked_quadrupole(quadrupole, bath.two_j))
        bath._freeze(pairs=checked_pairs(pairs, len(bath)))
        if beta is not None:
            bath._thermalise(per_spin(detached(beta), "beta", len(bath), allow_inf=True))
        if bath.gibbs_state and is_tracked(beta):
            raise ValueError(
                "beta requires a gradient, but has none with quadrupole terms or pairs. "
                "Pass beta.detach()."
            )
        return bath

    @classmethod
    def from_spectral_density(
        cls,
        J: Callable[[Any], Any],
        n: int,
        omega_max: float,
        j: Any = 0.5,
        *,
        beta: Any = None,
        grid: str = "equal_tilt",
    ) -> Self:
        """n spins that sample J(ω) = π Σ g² δ(ω − ω_λ) between 0 and `omega_max`.

        `grid="equal_tilt"` gives the spins about the same g/ω, and spreads a fifth of them evenly.
        `"linear"` takes the midpoints of equal intervals, and needs J only there.
        `"equal_weight"` gives each spin the same g, and `"reorganization"` the same g²/ω. `solve`
        warns where the spins do not stand for the continuum.

        Many spins are bosons only at zero temperature. Spins ½ fluctuate alike at any `beta`, and
        damp as J(ω) tanh(βω/2) does.
        """
        check_count(checks.whole_number(n, "n"), "n")
        spins = discretize(J, n, omega_max, grid)
        bath = cls(*spins, j, beta=beta)
        with contextlib.suppress(Exception):  # a table may be known at the spins alone
            spins = continuum(J, n, omega_max)
        bath._freeze(_continua=(Continuum(range(n), [0, 1], *spins),))
        return bath

    def _fill(
        self,
        coupling: np.ndarray,
        field: np.ndarray,
        j: Any,
        beta: Any,
        polarization: Any,
        states: Any,
    ) -> None:
        given, j = checks.reals(j, "j"), per_spin(j, "j", len(coupling))
        wrong = given[(2 * given != np.round(2 * given)) | (given < 0.5) | (given > LONGEST_J)]
        if len(wrong):
            raise ValueError(f"j must be one of 0.5, 1, 1.5, … {LONGEST_J:,}, not {wrong[0]}.")
        two_j = (2 * j).astype(int)
        self._freeze(coupling=coupling, field=field, j=j, two_j=two_j)
        self._freeze(**starting_state(field, two_j, beta, polarization, states))

    def _thermalise(self, beta: np.ndarray) -> None:
        """Put the spins that have bilinear terms in their Gibbs state."""
        field, quadrupole = detached(self.field), detached(self.quadrupole)
        pairs = self.pairs and self.pairs.changed(tensors=detached(self.pairs.tensors))
        if state := GibbsState.of(beta, field, self.two_j, quadrupole, pairs):
            axis = np.where(state.beta[:, None], [0.0, 0.0, 1.0], self.axis)
            self._freeze(
                gibbs_state=state, exponent=np.where(state.beta, 0, self.exponent), axis=axis
            )
            if self._tilt is not None:
                self._freeze(_tilt=self._tilt * (state.beta[:, None] == 0))

    def derived(self, spins: np.ndarray, coupling: np.ndarray) -> Self:
        """A bath of these spins, which may repeat, with other couplings."""
        assert self.pairs is None
        bath, names = type(self).__new__(type(self)), ("field", "j", "two_j", "exponent", "axis")
        bath._freeze(coupling=coupling, **{name: getattr(self, name)[spins] for name in names})
        bath._freeze(quadrupole=None if self.quadrupole is None else self.quadrupole[spins])
        bath._freeze(_harmonic=None if self._harmonic is None else self._harmonic[spins])
        bath._freeze(_origins=None if self._origins is None else self._origins[spins])
        bath._freeze(states=self.states and self.states.of_spins(spins))
        if self.gibbs_state:
            bath._thermalise(self.gibbs_state.beta[spins])
        return bath

    def changed(self, **attributes: Any) -> Self:
        other = super().changed(**attributes)
        for name in _DERIVED:
            vars(other).pop(name, None)
        return other

    def __len__(self) -> int:
        return len(self.j)

    def __repr__(self) -> str:
        spins = np.delete(self.j, self._modes)
        lengths = ", ".join(f"{j:g}" for j in np.unique(spins))
        content = f"{len(spins)} spins, j = {lengths or 'none'}"
        if modes := len(self._modes):
            content = f"{modes} modes" + f" and {content}" * bool(len(spins))
        state = (
            "pure"
            if self.is_pure
            else "unpolarised"
            if self.is_unpolarised()
            else "in a mixed state"
        )
        state = "in a Gibbs state" if self.gibbs_state else state
        state += ", with quadrupole terms" * (self.quadrupole is not None)
        state += f", {len(self.pairs)} pairs" if self.pairs else ""
        return f"<SpinBath of {content}, {state}>"

    @property
    def is_linear(self) -> bool:
        return self.quadrupole is None and self.pairs is None

    @property
    def is_tracked(self) -> bool:
        """Whether any of its numbers requires a gradient."""
        pairs = self.pairs and self.pairs.tensors
        return is_tracked(self.coupling, self.field, self.quadrupole, pairs, self._tilt)

    @property
    def coupled(self) -> np.ndarray:
        """Whether each of the M channels has a term."""
        return self._coupled

    @cached_property
    def _coupled(self) -> np.ndarray:
        coupled = np.asarray(self.coupling.any(0)).any(1)
        for tensors in (self.quadrupole, self.pairs.tensors if self.pairs else None):
            if tensors is not None and tensors.shape[1] > 1:
                coupled = coupled | tensors[:, 1:].any((0, 2, 3))
        return np.asarray(coupled)

    @cached_property
    def _larmor(self) -> np.ndarray:
        return lengths_of(self.field)

    @property
    def origins(self) -> np.ndarray:
        """For each spin, which of the baths that were joined it is from."""
        return np.zeros(len(self), int) if self._origins is None else self._origins

    def members(self, k: int) -> np.ndarray:
        """Whether each spin is from the k-th of the baths that were joined. −1 stands for all."""
        return np.ones(len(self), bool) if k < 0 or self._origins is None else self._origins == k

    @cached_property
    def _long_spins(self) -> np.ndarray:
        """The indices of those above `MAX_J` that are no modes."""
        return np.flatnonzero((self.j > MAX_J) & (self.j <= LONGEST_J))

    @cached_property
    def _modes(self) -> np.ndarray:
        """The indices of the spins that stand for bosonic modes."""
        return np.flatnonzero(self.two_j == MODE_TWO_J)

    @property
    def is_pure(self) -> bool:
        return self._is_pure

    @cached_property
    def _is_pure(self) -> bool:
        return bool(np.isinf(self.exponent).all())

    def is_unpolarised(self, spins: np.ndarray | slice = slice(None)) -> bool:
        """Whether the state of these spins is a multiple of 1."""
        in_gibbs = self.gibbs_state and self.gibbs_state.beta[spins].any()
        given = self.states and (self.states.kinds[spins] >= 0).any()
        return not (in_gibbs or given or self.exponent[spins].any())

    @property
    def polarization(self) -> np.ndarray:
        """⟨J_λ⟩/j at the start, of shape (N, 3)."""
        return self._polarization(with_pairs=True)

    @property
    def isolated_polarization(self) -> np.ndarray:
        """The polarization that each spin would have with no pairs. It is cheap at any N."""
        return self._isolated

    @cached_property
    def _isolated(self) -> np.ndarray:
        polarization = self._polarization(with_pairs=False)
        polarization.flags.writeable = False
        return polarization

    def _polarization(self, with_pairs: bool) -> np.ndarray:
        product = self.axis * (self._moments.mean / self.j)[:, None]
        if self.states:
            product = self.states.write_moments(1, product * self.j[:, None]) / self.j[:, None]
        if not self.gibbs_state:
            return product
        return np.asarray(product + self.gibbs_state.means(with_pairs) / self.j[:, None])

    @cached_property
    def _moments(self) -> thermal.Moments:
        each = thermal.moments(self.exponent, self.two_j // self._copies)
        return thermal.Moments(*(self._copies * x for x in each))

    @property
    def spread(self) -> np.ndarray:
        """The variance that a component of each J may reach: that of an unpolarised spin, but for
        a long one, which stays near its first state.
        """
        j = self.j / self._copies
        spread = self._copies * j * (j + 1) / 3
        if (long := j > MAX_J).any():
            spread[long] = np.maximum(self._moments.along, self._moments.across)[long]
        return np.asarray(spread)

    def roots(self, spins: np.ndarray) -> np.ndarray:
        """R (n, D, D), with R R† the state of each cluster (n, k) without the other spins.

        All have the same lengths, and in a Gibbs state pairs must connect each.
        """
        roots = reduce(stacked_kron, map(self._single_roots, spins.T))
        if self.gibbs_state and (rows := self.gibbs_state.beta[spins[:, 0]] > 0).any():
            roots[rows] = self.gibbs_state.roots(spins[rows])
        return roots

    def _single_roots(self, spins: np.ndarray) -> np.ndarray:
        roots = thermal.roots(self.exponent[spins], self.axis[spins], self.two_j[spins[0]])
        for k in np.flatnonzero(self.states.kinds[spins] >= 0) if self.states else ():
            roots[k] = self.given_root(spins[k])
        return roots

    def given_root(self, spin: int) -> np.ndarray | None:
        """That of `states`, if it has this spin."""
        return self.states.root(spin) if self.states else None

    def covariance(self) -> np.ndarray:
        """⟨δJᵇ δJᶜ⟩ of each spin at the start: Hermitian matrices, (N, 3, 3)."""
        mean, along, across = self._moments
        projector = self.axis[:, :, None] * self.axis[:, None, :]
        commutator = 0.5j * mean[:, None, None] * np.cross(self.axis[:, None, :], np.eye(3))
        symmetric = along[:, None, None] * projector
        covariance = symmetric + across[:, None, None] * (np.eye(3) - projector) + commutator
        return self.states.write_moments(2, covariance) if self.states else covariance

    def free_coupling(self, t: float) -> np.ndarray:
        """G_λ O_λ(t), (N, M, 3), where J_λ(t) = O_λ(t) J_λ is the free precession."""
        size = self._larmor[:, None, None]
        unit = self.field[:, None, :] / np.where(size > 0, size, 1)
        along = (self.coupling * unit).sum(-1, keepdims=True) * unit
        turned = np.cos(size * t) * (self.coupling - along)
        return along + turned + np.sin(size * t) * np.cross(self.coupling, unit)

    def correlation(self, t: Any) -> np.ndarray:
        """The free bath's correlation ⟨δB_a(t) δB_b(0)⟩, with B_a = Σ_λ G_λ[a]·J_λ.

        The shape is that of `t`, followed by (M, M). At zero temperature the entry [0, 0] of
        `SpinBath(g, omega, j)` is (j/2) Σ g² exp(−iωt).
        """
        if not self.is_linear:
            raise ValueError("correlation needs a bath with no quadrupole terms and no pairs.")
        times = checks.reals(t, "t")
        start = self.covariance() @ self.coupling.swapaxes(1, 2)
        values = [np.tensordot(self.free_coupling(s), start, ((0, 2), (0, 1))) for s in times.flat]
        return np.reshape(values, (*times.shape, *2 * self.coupling.shape[1:2]))

    def labels(self, seed: int, numbers: np.ndarray) -> Labels:
        """The random labels of the trajectories with these numbers."""
        exponent, axis = self.exponent, self.axis
        if self.states:
            exponent, axis = self.states.drawn(seed, numbers, exponent, axis)
        return draw_labels(seed, numbers, self.two_j, exponent, axis)
