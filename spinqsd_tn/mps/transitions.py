"""Partial traces of P = |ket⟩⟨bra|, for two states with their centres at one place.

In contractions, r is the trajectory, a a channel, s, t and u are states of the system and x of its
ancilla, p and q those of a site, and the other letters those of bonds. Of each pair, the first
belongs to the ket.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from spinqsd_tn.kernels.einsum import contract, sum_of
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.mps.state import State


class Transitions(NamedTuple):
    """Without the states' `log_norm`. The lists are in chain order."""

    system: Tensor  # (B, d, d)
    sites: list[Tensor]  # (B, d, d, p, p): on the system and each site
    commutators: list[Tensor]  # the same of [V, P]


class _Outer(NamedTuple):
    """What lies beyond a bond, (B, χ, χ), and the same with each Σ B_a, (B, M, χ, χ)."""

    plain: Tensor
    summed: Tensor | None


def transitions(
    ket: State, bra: State, size: int, L: Tensor, operators: Sequence[Tensor], commute: bool
) -> Transitions:
    """For a system of this `size`, and V = Σ_a L_a ⊗ Σ_sites B_a with L (M, d, d) and `operators`
    (B, M, p, p). If only traces against what `commute`s with each L_a will be taken, the terms of
    V on other sites drop out.
    """
    arms = [
        [*zip(*x, strict=True)]
        for x in zip(ket.arms, bra.arms, ket.per_arm(operators), strict=True)
    ]
    ends, halves = list[_Outer](), list[list[_Outer]]()
    for arm in arms:
        one = ket.centre.new_ones(ket.centre.shape[0], 1, 1)
        end = _Outer(one, None if commute else one.new_zeros(one.shape[0], L.shape[0], 1, 1))
        halves.append([])
        for sites in arm[::-1]:
            half, end = _inwards(*sites, end)
            halves[-1].append(half)
        ends.append(end)
    found: tuple[list, list] = [], []
    for side, arm in enumerate(arms):
        left, right = (x.facing(side).unflatten(2, (size, -1)) for x in (ket, bra))
        inner, commuted = _at_centre(left, right, ends[1 - side], L)
        system = contract("rstij,rij->rst", inner, ends[side].plain)
        for sites, half in zip(arm, halves[side][::-1], strict=True):
            traces, inner, commuted = _outwards(*sites, half, inner, commuted, L)
            found[side].append(traces)
    in_order = found[0][::-1] + found[1]
    return Transitions(system, [x for x, _ in in_order], [x for _, x in in_order])


@routine
def _inwards(ket: Tensor, bra: Tensor, operators: Tensor, end: _Outer) -> tuple[_Outer, _Outer]:
    """The outer environment joined with the bra's site, and then with the ket's too."""
    bra = bra.conj_physical()
    half = contract("ron,rjqn->rjqo", end.plain, bra)
    plain = contract("ripo,rjpo->rij", ket, half)
    if end.summed is None:
        return _Outer(half, None), _Outer(plain, None)
    beyond = contract("raon,rjqn->rajqo", end.summed, bra)
    summed = beyond + contract("raqp,rjqo->rajpo", operators, half)
    return _Outer(half, beyond), _Outer(plain, contract("ripo,rajpo->raij", ket, summed))


@routine
def _at_centre(ket: Tensor, bra: Tensor, end: _Outer, L: Tensor) -> tuple[Tensor, Tensor | None]:
    """The inner environments (B, d, d, χ, χ) of an arm's first bond, of P and of [V, P]."""
    bra = bra.conj_physical()
    inner = contract("rmsxi,rmn,rntxj->rstij", ket, end.plain, bra)
    if end.summed is None:
        return inner, None
    return inner, _commuted(L, contract("rmsxi,ramn,rntxj->rastij", ket, end.summed, bra))


@routine
def _outwards(
    ket: Tensor,
    bra: Tensor,
    operators: Tensor,
    half: _Outer,
    inner: Tensor,
    commuted: Tensor | None,
    L: Tensor,
) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor | None]:
    """A site's two traces, and the inner environments of its outer bond."""
    bra, joined = bra.conj_physical(), contract("rstij,ripo->rstjpo", inner, ket)
    trace = contract("rstjpo,rjqo->rstpq", joined, half.plain)
    left = contract("asu,rapk,rutkq->rstpq", L, operators, trace)
    commutator = left - contract("rsupk,aut,rakq->rstpq", trace, L, operators)
    inner = contract("rstjpo,rjpn->rston", joined, bra)
    if commuted is None or half.summed is None:
        return (trace, commutator), inner, None
    within = contract("rstij,ripo->rstjpo", commuted, ket)
    commutator = commutator + contract("rstjpo,rjqo->rstpq", within, half.plain)
    commutator = commutator + _commuted(L, contract("rstjpo,rajqo->rastpq", joined, half.summed))
    here = _commuted(L, contract("rstjpo,raqp,rjqn->raston", joined, operators, bra))
    return (trace, commutator), inner, here + contract("rstjpo,rjpn->rston", within, bra)


def _commuted(L: Tensor, x: Tensor) -> Tensor:
    """Σ_a [L_a, x_a] on the system."""
    return sum_of(("asu,rautij->rstij", L, x), ("aut,rasuij->rstij", -L, x))
