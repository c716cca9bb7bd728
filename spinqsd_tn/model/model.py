"""The system, its drives, and its coupling to the bath."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np

from spinqsd_tn.model import channels, checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bath_drives import (
    BathDrive,
    as_channels,
    checked_bath_drives,
    checked_couplings,
)
from spinqsd_tn.model.bath_observables import Energy
from spinqsd_tn.model.bosons import BosonBath
from spinqsd_tn.model.channels import Pulse
from spinqsd_tn.model.drives import (
    Drive,
    DrivenHamiltonian,
    Waveform,
    checked_hamiltonian,
    is_drive,
)
from spinqsd_tn.model.joined import joined
from spinqsd_tn.model.tracking import detached, is_tracked, nonzero, tracked


class Model(checks.Frozen):
    """A small quantum system, its bath of spins, and all that acts on the system.

    With ħ = 1, the Hamiltonian is H(t) − (i/2) κ + Σ G_λ[a, b] L_a J_λᵇ + Σ b_λ·J_λ, Eq. (1) of the
    theory. J_λ is the bath's spin λ, and the bath holds its coupling G_λ and its field b_λ.

    Args:
        H: The system's Hamiltonian: a matrix, or `[H0, [H1, f], …]` for H0 + f(t) H1 + …,
            or a `QobjEvo` of such a list. f is a function of t, or a waveform `(times, values)`
            that is linear between its knots and constant beyond them.
        L: The system's Hermitian operators L_a that couple to the bath, with 0 for an absent one.
            For `SpinBath(g, omega)` there are three, which multiply Jˣ, Jʸ and Jᶻ. For
            `SpinBath.from_tensors` there is one for each row of G. A `BosonBath` takes one.
            An entry `[op, f]` or `[op0, [op1, f], …]` depends on time as H does, with a real f.
        bath: A `SpinBath` or a `BosonBath`. `with_bath` adds further ones.
        bath_drives: Pairs `[fields, f]`, each of which adds f(t) Σ fields_λ·J_λ, such as a
            radio-frequency pulse on nuclei. `fields` has shape (3,) or (N, 3), and f is real.
        pulses: Pairs `(t, U)`: the unitary U acts on the system at time t, before an output at
            that time. Pulses at one time act in the order listed, and pulses outside `tlist` do
            not act. In place of U, a list of Kraus operators K gives a channel, such as a reset.
            If Σ K†K is less than 1, the trace falls.
        breakpoints: Times at which a step must end. The jumps, kinks and bursts of a drive are
            found without them, except a burst that lasts under 1/30,000 of the whole time.
        loss: The positive operator κ. The trace of the state decays at the rate ⟨κ⟩.
        c_ops: Lindblad operators on the system, as in QuTiP: each adds c ρ c† − {c†c, ρ}/2. An
            entry `[c, f]` stands for f(t) c, so its rate goes as the square of f, and
            `[A, [B, f], …]` for the one operator A + f(t) B + ….
        sequence: Pairs `(fraction, U)`, for a whole echo curve. Each time of `tlist` is then the
            duration of a separate experiment, in which U acts after that fraction of the duration.
            `[(0.5, sigmax())]` is a Hahn echo. A sequence needs a constant H, and no `pulses`,
            `breakpoints`, `loss`, `c_ops` or drives of the bath.

    >>> import spinqsd_tn as sq
    >>> sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.1, 0.2], omega=1.0))
    <Model of dimension 2 in <SpinBath of 2 spins, j = 0.5, pure>>
    """

    static: np.ndarray  # the constant part of H
    drives: tuple[Drive, ...]
    L: np.ndarray  # (M, d, d), their constant parts
    bath: SpinBath
    bath_drives: tuple[BathDrive, ...] = ()  # with those of L
    pulses: tuple[Pulse, ...]  # in the order in which they act
    breakpoints: np.ndarray
    loss: np.ndarray | None
    c_ops: tuple[channels.Term, ...] = ()
    _summed: tuple[tuple[int, int], ...] = ()  # each two of those that are terms of one operator
    sequence: tuple[Pulse, ...] = ()  # their times are fractions
    _frame: np.ndarray | None = None  # the energies (d,) with which the pulses of `sequence` rotate
    _stand_ins = 0  # the last of `drives`, see `with_stand_ins`
    _modulated = range(0)  # the channels whose coefficients the first of those hold
    _time_unit: str | None = None  # known where `systems` built the model; it only labels output
    _advice = ""  # for a refusal: how to do without the terms that a builder chose
    _timed_from_zero = False  # whether a builder placed the pulses for a state given at time 0
    _reactions: tuple[tuple[str, float], ...] = ()  # a builder's rates by name, as in `Integral`

    def __init__(
        self,
        H: Any,
        L: Any,
        bath: SpinBath | BosonBath,
        *,
        bath_drives: Any = (),
        pulses: Iterable[tuple[float, Any]] = (),
        breakpoints: Any = (),
        loss: Any = None,
        c_ops: Any = (),
        sequence: Iterable[tuple[float, Any]] = (),
    ) -> None:
        L, bath = _as_spins(L, bath)
        static, drives = checked_hamiltonian(H)
        d = len(static)
        if loss is not None:
            loss = nonzero(tracked(checks.positive_matrix, loss, "loss", d), np.eye(d))
        L, coupling_drives = checked_couplings(L, d, bath)
        c_ops, summed = channels.checked_c_ops(c_ops, d)
        self._freeze(
            static=static,
            drives=drives,
            L=L,
            bath=bath,
            bath_drives=(*coupling_drives, *checked_bath_drives(bath_drives, d, bath)),
            pulses=channels.checked_pulses(pulses, d),
            breakpoints=np.unique(checks.reals(breakpoints, "breakpoints")),
            loss=loss if loss is not None and loss.any() else None,
            c_ops=c_ops,
            _summed=summed,
            sequence=channels.checked_sequence(sequence, d),
        )
        timed = "drives", "bath_drives", "pulses", "breakpoints", "loss", "c_ops"
        for name in timed * bool(self.sequence):
            if (term := getattr(self, name)) is not None and len(term):
                raise ValueError(
                    f"A model with a sequence cannot have {name}. Give the times of its pulses "
                    "as pulses=, and sweep the duration."
                )

    def __repr__(self) -> str:
        return f"<Model of dimension {self.dimension} in {self.bath!r}>"

    @property
    def dimension(self) -> int:
        """The dimension d of the system."""
        return len(self.static)

    @property
    def H(self) -> Any:
        """The Hamiltonian as `Model` accepts it, alone or in a list: `[model.H, [H1, f]]`."""
        terms = [[drive.operator, drive.coefficient] for drive in self.system_drives]
        return DrivenHamiltonian([self.static, *terms]) if terms else self.static

    def with_bath(self, L: Any, bath: SpinBath | BosonBath, *, bath_drives: Any = ()) -> Self:
        """The model with one more bath, which couples by `L` and has its own temperature.

        >>> import spinqsd_tn as sq
        >>> model = sq.Model(sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.1, 0.2], 1, beta=0))
        >>> model.with_bath(sq.sigmax(), sq.BosonBath([0.3], 2)).bath
        <SpinBath of 1 modes and 2 spins, j = 0.5, in a mixed state>
        """
        L, bath = _as_spins(L, bath)
        operators, drives = checked_couplings(L, self.dimension, bath)
        drives += checked_bath_drives(bath_drives, self.dimension, bath)
        if drives and self.sequence:
            raise ValueError(
                "A model with a sequence cannot have bath_drives, or an L that varies."
            )
        return self.changed(
            L=np.concatenate([self.L, operators]),
            bath=joined(self.bath, bath),
            bath_drives=(
                *(x.padded(0, len(bath)) for x in self.bath_drives),
                *(x.padded(len(self.bath), 0) for x in drives),
            ),
        )

    def bath_energy(self, k: int | None = None) -> Energy:
        """An entry of `e_ops`: the energy of the bath's own terms, with its `bath_drives`.

        Args:
            k: The bath, counted from 0 in the order of `with_bath`. The default is all of them.
                The entry means the same in any other model, as in a sweep.

        >>> import spinqsd_tn as sq
        >>> model = sq.Model(sq.sigmax(), sq.sigmaz(), sq.BosonBath([0.3], 2.0))
        >>> e_ops = [model.H, model.coupling_energy(), model.bath_energy()]
        >>> np.round(sq.solve(model, [1, 1], [0, 2], e_ops, tol=1e-4).expect, 2)[:, -1]
        array([ 0.38, -0.01,  0.64])
        """
        return Energy(False, k, self.bath._count)

    def coupling_energy(self, k: int | None = None) -> Energy:
        """An entry of `e_ops`: the energy of the terms with an L. `k` is as in `bath_energy`."""
        return Energy(True, k, self.bath._count)

    def with_ancilla(self, size: int) -> Self:
        """With a further factor of the system, the last, on which nothing acts."""

        def larger(x: Any) -> Any:
            if isinstance(x, Drive | BathDrive):
                return x._replace(operator=larger(x.operator))
            if isinstance(x, Pulse):
                return x._replace(unitary=larger(x.unitary))
            return None if x is None else np.kron(x, np.eye(size))

        terms = "drives", "bath_drives", "pulses", "c_ops", "sequence"
        return self.changed(
            **{name: larger(getattr(self, name)) for name in ("static", "L", "loss")},
            **{name: tuple(map(larger, getattr(self, name))) for name in terms},
            _frame=None if self._frame is None else self._frame.repeat(size),
        )

    def with_stand_ins(self) -> "Model":
        """As methods take it: `bath_drives` become channels, and every coefficient gets a drive.

        Those are multiples of 1, which do nothing. But steps follow them, and files hold them.
        """
        if self._stand_ins or not (self.bath_drives or self.varying_rates):
            return self
        model, drives = as_channels(self)
        drives += channels.rate_stand_ins(self.c_ops, self._summed)
        return model.changed(drives=(*self.drives, *drives), _stand_ins=len(drives))

    @property
    def system_drives(self) -> tuple[Drive, ...]:
        return self.drives[: len(self.drives) - self._stand_ins]

    @property
    def modulations(self) -> tuple[Drive, ...]:
        """The stand-ins of the channels `_modulated`."""
        return self.drives[len(self.system_drives) :][: len(self._modulated)]

    @property
    def driving_fields(self) -> np.ndarray:
        """Whether each channel is a field on the bath that depends on time."""
        scalar = (self.L[:, :1, :1] * np.eye(self.dimension) == self.L).all((1, 2))
        return np.asarray(scalar & np.isin(range(len(self.L)), self._modulated))

    def modulation(self, times: Any) -> np.ndarray:
        """Each channel's f(t) at a list of times, (T, M)."""
        factors = np.ones((len(times), len(self.L)))
        for a, drive in zip(self._modulated, self.modulations, strict=True):
            factors[:, a] = drive.at(times).real
        return factors

    @property
    def tracked_knots(self) -> np.ndarray:
        """The times of the waveforms whose values require a gradient."""
        coefficients = (x.coefficient for x in (*self.drives, *self.varying_rates))
        knots = [f.times for f in coefficients if isinstance(f, Waveform) and is_tracked(f.values)]
        return np.concatenate([[], *knots])

    @property
    def is_tracked(self) -> bool:
        """Whether any of its numbers requires a gradient."""
        terms = self.static, self.L, self.loss, self.drives, self.c_ops, self.pulses, self.sequence
        return (
            is_tracked(*terms, self._frame) or len(self.tracked_knots) > 0 or self.bath.is_tracked
        )

    @property
    def slowest_loss(self) -> float:
        """The least rate at which the trace decays."""
        return 0.0 if self.loss is None else max(float(np.linalg.eigvalsh(self.loss)[0]), 0.0)

    @property
    def varying_rates(self) -> list[Drive]:
        return [c for c in self.c_ops if isinstance(c, Drive)]

    @property
    def steady_rate(self) -> float:
        """A bound on the rate of jumps by those `c_ops` that do not vary."""
        total = sum(c.conj().T @ c for c in self.c_ops if not isinstance(c, Drive))
        return float(np.linalg.norm(total, 2)) if np.ndim(total) else 0.0

    @property
    def collapse_operators(self) -> np.ndarray:
        """The constant c (n, d, d) whose dissipators, at their `rates`, sum to that of `c_ops`.

        The cross terms of a sum take two more each: Eq. (70) of the theory.
        """
        operators = [c.operator if isinstance(c, Drive) else c for c in self.c_ops]
        operators += [operators[i] + z * operators[k] for i, k in self._summed for z in (1, 1j)]
        return np.array(operators, complex).reshape(-1, *self.static.shape)

    def rates(self, t: float) -> np.ndarray:
        """Those of `collapse_operators`. In a sum, some may be negative."""
        f = self._amplitudes(t)
        rates, cross = abs(f) ** 2, [f[i].conj() * f[k] for i, k in self._summed]
        for pair, z in zip(self._summed, cross, strict=True):
            rates[list(pair)] -= z.real + z.imag
        return np.append(rates, np.array(cross, complex).view(float))

    def jump_operators(self, t: float) -> np.ndarray:
        """The Lindblad operators at time t, (n, d, d)."""
        operators = self._amplitudes(t)[:, None, None] * self.collapse_operators[: len(self.c_ops)]
        first = {k: i for i, k in self._summed[::-1]}  # term of the sum that each later one is in
        for k, i in first.items():
            operators[i] += operators[k]
        return np.delete(operators, list(first), 0)

    def _amplitudes(self, t: float) -> np.ndarray:
        return np.array([c.value(t) if isinstance(c, Drive) else 1 for c in self.c_ops], complex)

    def coefficients(self, times: Any) -> np.ndarray:
        """Each drive's f(t) at a list of times, (T, drives)."""
        values = [drive.at(times) for drive in self.drives]
        return np.array(values, complex).reshape(len(values), len(times)).T

    def timed_sequence(self, durations: np.ndarray) -> Iterator[np.ndarray]:
        """The unitaries (T, d, d) of each pulse of `sequence`, in experiments of these lengths."""
        frame = np.zeros(self.dimension) if self._frame is None else self._frame
        return (channels.in_frame(x.unitary, frame, x.time * durations) for x in self.sequence)

    def hamiltonian(self, t: float) -> np.ndarray:
        """The system's H at time t."""
        return sum((drive.value(t) * drive.operator for drive in self.drives), self.static)


def _as_spins(L: Any, bath: SpinBath | BosonBath) -> tuple[Any, SpinBath]:
    if isinstance(bath, SpinBath):
        return L, bath
    if not isinstance(bath, BosonBath):
        raise TypeError(f"bath must be a SpinBath or a BosonBath, not {type(bath).__name__}.")
    # A matrix that is written as a list has numbers in its rows.
    if is_drive(L) or (isinstance(L, list | tuple) and len(L) > 1 and any(map(is_drive, L))):
        L = [L]
    listed = checks.is_operator_list(L) and not all(
        not _is_term(x) and np.ndim(detached(x)) == 1 for x in L
    )
    if listed and len(L) != 1:
        raise ValueError(f"L must be one operator for a BosonBath, not a list of {len(L)}.")
    return L if listed else [L], bath.as_spins()


def _is_term(x: Any) -> bool:
    return checks.is_qutip(x) or is_drive(x) or (isinstance(x, list) and any(map(is_drive, x)))
