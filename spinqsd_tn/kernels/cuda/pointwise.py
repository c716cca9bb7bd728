"""The snippet of a `Loop`."""

import math
from collections.abc import Sequence

import numpy as np

from spinqsd_tn.kernels.cuda.snippet import Writer, block, for_each, loaded, threads, type_name
from spinqsd_tn.kernels.record.formulas import gives_complex
from spinqsd_tn.kernels.record.program import Formulas
from spinqsd_tn.kernels.views import View, empty

_LONG = 32  # entries of a reduction, from which several threads share it
_FUNCTIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "conj": "conj({})",
    "real": "{}.re",
    "imag": "as_complex({}).im",
    "complex": "C{{{}, {}}}",
    **{name: name + "({})" for name in ("sqrt", "log", "exp", "cos", "sin")},
    "max": "larger({}, {})",
    "min": "smaller({}, {})",
    "less": "R({} < {})",
    "where": "{} > 0 ? as_complex({}) : as_complex({})",
    "finite": "finite_part({})",
}


def loop(formulas: Formulas, inputs: Sequence[View], outputs: Sequence[View]) -> None:
    code, count = Writer(), outputs[0].index.size
    lines, values = _evaluated(code, formulas, inputs)
    if formulas.reduction is None:
        stores = (_stored(code, "n", *pair) for pair in zip(outputs, values, strict=True))
        return code.emit(for_each("n", count, *lines, *stores))
    length, result = inputs[0].index.size // count, outputs[0]
    parts = max(min(threads() // count, math.isqrt(length)), 1) if length >= _LONG else 1
    target = empty((parts, count), result.is_complex, 1) if parts > 1 else result
    step = _FUNCTIONS[formulas.reduction].format("total", values[0])
    code.emit(
        for_each(
            "e",
            count * parts,
            f"{type_name(result.is_complex)} total = {{}};",
            f"const unsigned first = e % {count} * {length}, start = first + e / {count};",
            "#pragma unroll 2",
            block(
                f"for (unsigned n = start; n < first + {length}; n += {parts})",
                *lines,
                f"total = n == start ? {values[0]} : {step};",
            ),
            _stored(code, "e", target, "total"),
        )
    )
    if parts > 1:
        loop(Formulas((0,), (0,), formulas.reduction), [target.at(target.index.T)], outputs)
    return None


def _evaluated(
    code: Writer, formulas: Formulas, inputs: Sequence[View]
) -> tuple[list[str], list[str]]:
    """The lines that compute the steps for entry n, and the names of the wanted ones."""
    lines, is_complex = [], list[bool]()
    for k, step in enumerate(formulas.steps):
        if isinstance(step, int):
            view = inputs[step]
            value = _literal(view) or loaded(view, code.input(view), code.entry("n", view))
            is_complex.append(view.is_complex)
        else:
            name, *earlier = step
            value = _FUNCTIONS[name].format(*(f"v{x}" for x in earlier))
            is_complex.append(gives_complex(name, any(is_complex[x] for x in earlier)))
            if name == "where" and not is_complex[-1]:
                value = f"({value}).re"
        lines.append(f"const {type_name(is_complex[-1])} v{k} = {value};")
    return lines, [f"v{k}" for k in formulas.wanted]


def _stored(code: Writer, variable: str, view: View, value: str) -> str:
    value = f"as_complex({value})" if view.is_complex else value
    return f"{code.output(view)}[{code.entry(variable, view)}] = {value};"


def _literal(view: View) -> str | None:
    """For a constant that is one finite number."""
    if (values := view.buffer.values) is None or (view.index != view.first).any():
        return None
    parts = values.ravel().view(values.real.dtype)[view.first :][: 1 + view.is_complex]
    if not np.isfinite(parts).all():
        return None
    real, *imag = (f"R({float(x)!r})" for x in parts)
    return f"C{{{real}, {'-' * view.conjugated}{imag[0]}}}" if imag else real
