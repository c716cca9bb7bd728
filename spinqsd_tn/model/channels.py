"""What acts on the system besides H: pulses, sets of Kraus operators, and Lindblad operators."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.drives import Drive, Waveform, coefficient, is_drive, terms_of
from spinqsd_tn.model.tracking import carried, detached, nonzero, tracked

KRAUS = "Kraus operators"  # their name among the terms of a problem
Term = np.ndarray | Drive  # of a Lindblad operator


class Pulse(NamedTuple):
    time: float
    unitary: np.ndarray  # (d, d), or the Kraus operators (k, d, d) of a channel

    @property
    def is_channel(self) -> bool:
        return self.unitary.ndim == 3

    @property
    def operators(self) -> np.ndarray:
        return self.unitary if self.is_channel else self.unitary[None]


def checked_pulses(
    pulses: Iterable[tuple[float, Any]], d: int, name: str = "pulses"
) -> tuple[Pulse, ...]:
    if not isinstance(pulses, Iterable):
        raise TypeError(f"{name} must list pairs (t, U), not {pulses!r:.80}.")
    checked = []
    for i, pulse in enumerate(pulses):
        if not (isinstance(pulse, list | tuple) and len(pulse) == 2):
            raise TypeError(f"{name}[{i}] must be a pair (t, U), not {pulse!r:.80}.")
        time = checks.reals(pulse[0], f"the time of {name}[{i}]")
        if time.ndim:
            raise ValueError(f"{name}[{i}] must be (t, U), with one number for t.")
        checked.append(Pulse(float(time), _tracked_action(pulse[1], f"{name}[{i}]", d)))
    return tuple(sorted(checked, key=lambda pulse: pulse.time))


def checked_sequence(sequence: Iterable[tuple[float, Any]], d: int) -> tuple[Pulse, ...]:
    pulses = checked_pulses(sequence, d, "sequence")
    for pulse in pulses:
        if not 0 <= pulse.time <= 1:
            raise ValueError(
                f"sequence must give fractions of the duration, from 0 to 1, not {pulse.time:g}."
            )
        if pulse.is_channel:
            raise ValueError("sequence must hold unitaries, not Kraus operators.")
    return pulses


def in_frame(unitaries: np.ndarray, energies: np.ndarray, times: np.ndarray) -> np.ndarray:
    """e^(−iEt) U e^(iEt), (T, d, d): pulses that are fixed in a frame that rotates with E."""
    phases = np.exp(-1j * np.outer(times, energies))
    return np.asanyarray(phases[:, :, None] * unitaries * phases[:, None].conj())


def _tracked_action(value: Any, name: str, d: int) -> np.ndarray:
    action, array = _action(detached(value), name, d), tracked(checks.numbers, value, name)
    return carried(action, lambda x: x.reshape(action.shape), array)


def _action(value: Any, name: str, d: int) -> np.ndarray:
    array = checks.numbers(value, name)
    listed = array.ndim == 3 and len(array) > 0
    operators = np.array([checks.matrix(x, name, d) for x in (array if listed else [array])])
    excess = (operators.conj().mT @ operators).sum(0) - np.eye(d)
    deviation, round_off = abs(excess).max(), checks.forgiven(value)
    if len(operators) == 1 and deviation <= round_off:
        return operators[0]
    if not listed:
        raise ValueError(
            f"{name} is not unitary (largest deviation {deviation:.3g}). "
            "For a channel, pass a list of Kraus operators."
        )
    if (gain := np.linalg.eigvalsh(excess)[-1]) > d * round_off:
        raise ValueError(
            f"The Kraus operators of {name} gain probability: Σ K†K has the eigenvalue "
            f"{1 + gain:.6g}, and may not exceed 1."
        )
    return operators


def checked_c_ops(c_ops: Any, d: int) -> tuple[tuple[Term, ...], tuple[tuple[int, int], ...]]:
    """The terms of `c_ops` that do not vanish, and each two of them that lie in one operator."""
    if c_ops is not None and not checks.is_operator_list(c_ops):
        raise TypeError("c_ops must be a list of operators. Put one in a list: [c].")
    terms, summed = list[Term](), list[tuple[int, int]]()
    for i, entry in enumerate(() if c_ops is None else c_ops):
        first = len(terms)
        for term, name in terms_of(entry, f"c_ops[{i}]"):
            if is_drive(term):
                operator = nonzero(tracked(checks.matrix, term[0], f"{name}[0]", d), np.eye(d))
                term = Drive(operator, coefficient(term[1], f"{name}[1]"), name)
            elif checks.is_function(term):
                raise TypeError(f"{name} must be an operator c or a pair [c, f], not a function.")
            else:
                term = operator = nonzero(tracked(checks.matrix, term, name, d), np.eye(d))
            if operator.any():
                terms.append(term)
        summed += itertools.combinations(range(first, len(terms)), 2)
    return tuple(terms), tuple(summed)


def rate_stand_ins(terms: Sequence[Term], summed: Sequence[tuple[int, int]]) -> list[Drive]:
    """Drives that only turn the global phase, but have the sizes and the features of the rates."""
    stand_ins = []
    for k, term in enumerate(terms):
        if not isinstance(term, Drive):
            continue
        c, f, name = term
        size, one = np.linalg.norm(detached(c), 2), np.eye(len(c), dtype=complex)
        parts: list[tuple[Any, Callable[[Any], Any]]] = [(size**2, _square)]
        for partner in (terms[sum(pair) - k] for pair in summed if k in pair):
            # The cross term of a sum sees the phase of f too.
            operator = partner.operator if isinstance(partner, Drive) else partner
            parts += [(size * np.linalg.norm(detached(operator), 2), x) for x in (np.real, np.imag)]
        for weight, part in parts:
            rate: Callable[[Any], Any] = partial(_of_coefficient, part, term)
            if isinstance(f, Waveform):  # whose knots are then known
                rate = Waveform(f.times, part(detached(f.values)), name)
            stand_ins.append(Drive(weight * one, rate, name))
    return stand_ins


def _of_coefficient(part: Callable[[Any], Any], drive: Drive, t: Any) -> Any:
    return part(drive.sampled(t) if np.ndim(t) else drive.value(t))


def _square(f: Any) -> Any:
    return np.abs(f) ** 2
