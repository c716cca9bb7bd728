"""The functions that a pointwise kernel can apply."""

import math
import operator
from collections.abc import Callable

import numpy as np

from spinqsd_tn.kernels.cpu.code import Number, Real


def _reduced(x: Real) -> tuple[Real, Real]:
    """r in [−π/2, π/2] and ±1, such that exp(ix) = ± exp(ir)."""
    dtype = np.dtype(f"f{x.code.itemsize}")
    shift = 1.5 * 2.0 ** np.finfo(dtype).nmant  # adding it rounds to a whole number

    def whole(y: Real) -> Real:
        return (y + shift) - shift

    turns, high = whole(x * (1 / math.pi)), float(dtype.type(math.pi))
    low = math.pi - high + math.sin(math.pi)  # the sine is what the double lacks of π
    odd = turns - whole(turns * 0.5) * 2
    return x - turns * high - turns * low, x.like(1) - odd * odd * 2


def _taylor(x: Real, first: int) -> Real:
    """The series of the cosine or the sine, from the power `first`. The C library's is scalar."""
    r, sign = _reduced(x)
    # At π/2, the first term left out is 1e-18 in double precision, and 6e-9 in single.
    powers = range(first, 23 if x.code.itemsize == 8 else 14, 2)
    square, total = r * r, None
    for n in reversed(powers):
        term = r.like((-1) ** (n // 2) / math.factorial(n))
        total = term if total is None else total * square + term
    assert total is not None
    return total * (sign * r if first else sign)


def _of_reals(function: Callable[..., Real]) -> Callable[..., Number]:
    return lambda *numbers: Number(function(*(x.real for x in numbers)))


def _where(ones: Number, x: Number, y: Number) -> Number:
    mask, zero = ones.real.compare(">", 0), ones.real.like(0)
    imag = (x.imag or zero).where(mask, y.imag or zero) if x.imag or y.imag else None
    return Number(x.real.where(mask, y.real), imag)


def _extreme(relation: str) -> Callable[..., Number]:
    """y if x stands in this relation to it, and else x. A NaN in either is kept."""
    return _of_reals(lambda x, y: y.where(x.compare(relation, y), x).where(y.compare("==", y), y))


FUNCTIONS: dict[str, Callable[..., Number]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "conj": Number.conj,
    "real": lambda z: Number(z.real),
    "imag": lambda z: Number(z.imag or z.real.like(0)),
    "complex": lambda x, y: Number(x.real, y.real),
    "sqrt": _of_reals(lambda x: x.intrinsic("sqrt")),
    "log": _of_reals(lambda x: x.intrinsic("log")),
    "exp": _of_reals(lambda x: x.intrinsic("exp")),
    "cos": _of_reals(lambda x: _taylor(x, 0)),
    "sin": _of_reals(lambda x: _taylor(x, 1)),
    "max": _extreme("<"),
    "min": _extreme(">"),
    "less": _of_reals(lambda x, y: x.like(1).where(x.compare("<", y), 0)),
    "where": _where,
    "finite": _of_reals(lambda x: x.where(x.intrinsic("fabs").compare("<", math.inf), 0)),
}
