"""The operators whose expectation values a run reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from inspect import ismethod
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath_observables import BathOperator, BathTerm, Energy
from spinqsd_tn.model.functions import StateFunction
from spinqsd_tn.model.tracking import tracked

REAL, COMPLEX = 1, 2  # the kinds of functions of the state, as files store them


class Integral(checks.Frozen):
    """An entry of `e_ops` that stands for ∫ ⟨operator⟩ dt from `tlist[0]`, such as a yield.

    Each trajectory is integrated over all its steps. So the standard error is that of the integral,
    and a coarse `tlist` costs no accuracy. `tlist` may end in `np.inf`.

    >>> singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
    >>> e_ops = {"yield": Integral(2.0 * np.outer(singlet, singlet))}  # for k_S = 2
    """

    operator: np.ndarray
    _reaction: tuple[str, np.ndarray] | None = None  # of a builder's yield: rate's name, projector

    def __init__(self, operator: Any) -> None:
        if isinstance(operator, BathOperator | Energy):
            raise TypeError("Integral takes an operator on the system, and none on the bath.")
        self._freeze(operator=tracked(checks.matrix, operator, "The operator of Integral"))

    def _at(self, rates: Mapping[str, float]) -> np.ndarray:
        if self._reaction is None or self._reaction[0] not in rates:
            return self.operator
        return rates[self._reaction[0]] * self._reaction[1]


@dataclass(frozen=True, eq=False)
class Observables:
    """`e_ops`, checked: K operators, and how the user indexes them."""

    names: tuple[str, ...] | None  # None for a list
    operators: np.ndarray  # (K, d, d)
    integrated: np.ndarray  # (K,) of bool
    # (K,): `REAL` or `COMPLEX` for a function of the state, whose operator is 0, and else 0.
    kinds: np.ndarray
    functions: dict[int, StateFunction] = field(default_factory=dict)  # which no file holds
    # Entries that act on the bath, by row and with their names, and then the terms of those. Such a
    # row's operator is its part on the system.
    of_bath: dict[int, tuple[str, BathOperator | Energy]] = field(default_factory=dict)
    bath_terms: tuple[BathTerm, ...] = ()

    @classmethod
    def parse(
        cls, e_ops: Any, times: np.ndarray, state: np.ndarray, rates: Mapping[str, float]
    ) -> "Observables":
        """`state` is as in `Problem`. A builder's yield takes its rate from the model's `rates`."""
        names, dimension = None, len(state)
        if e_ops is None or isinstance(e_ops, Mapping):
            entries = dict(e_ops or {})
            names = tuple(entries)
            for name in names:
                if not isinstance(name, str):
                    raise TypeError(f"The keys of e_ops must be strings, not {name!r}.")
        elif checks.is_operator_list(e_ops):
            entries = dict(enumerate(e_ops))
        else:
            raise TypeError("e_ops must be a dict or a list of operators. Put one in a list: [op].")
        operators = [np.zeros((dimension, dimension), complex)] * len(entries)
        kinds, functions, of_bath = np.zeros(len(entries), np.int8), {}, {}
        for k, (key, entry) in enumerate(entries.items()):
            if getattr(entry, "__name__", "") in ("bath_energy", "coupling_energy") and ismethod(
                entry
            ):
                raise TypeError(f"e_ops[{key!r}] must be called: model.{entry.__name__}().")
            if checks.is_function(entry):
                function = StateFunction.of(entry, f"e_ops[{key!r}]", times, state @ state.conj().T)
                kinds[k], functions[k] = REAL if function.is_real else COMPLEX, function
                continue
            operator = entry._at(rates) if isinstance(entry, Integral) else entry
            if isinstance(entry, BathOperator | Energy):
                of_bath[k], operator = (f"e_ops[{key!r}]", entry), getattr(entry, "system", None)
                operator = np.eye(dimension) if operator is None else operator
            operators[k] = tracked(checks.matrix, operator, f"e_ops[{key!r}]", dimension)
        integrated = [isinstance(entry, Integral) for entry in entries.values()]
        array = np.stack(operators) if operators else np.zeros((0, dimension, dimension), complex)
        return cls(names, array, np.array(integrated, bool), kinds, functions, of_bath)

    def __len__(self) -> int:
        return len(self.operators)

    @property
    def keys(self) -> list[Any]:
        return list(range(len(self)) if self.names is None else self.names)

    @property
    def integrands(self) -> np.ndarray:
        """(d², K'), whose product with a flattened ρ gives the values that are integrated."""
        operators = self.operators[self.integrated]
        return operators.mT.reshape(len(operators), self.operators.shape[1] ** 2).T

    def rows(self, values: Any) -> list[np.ndarray]:
        """The rows of (K, ...), real where the operator is Hermitian."""
        rows = zip(values, self.operators, self.kinds != COMPLEX, strict=True)
        return [row.real if real and checks.is_hermitian(x) else row for row, x, real in rows]

    def index(self, values: Any) -> Any:
        """`rows` as a dict or a list, like `e_ops`."""
        rows = self.rows(values)
        return rows if self.names is None else dict(zip(self.names, rows, strict=True))
