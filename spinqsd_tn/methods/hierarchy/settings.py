"""The settings that both MPS methods have."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from spinqsd_tn.methods.base import ALL_TERMS, OF_ANY_LABELS, Method
from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import LONG, MODES


@dataclass(frozen=True, repr=False)
class MPSMethod(Method, listed=False):
    max_bond: int | None = None

    integrator: str | None = field(default=None, kw_only=True)
    cutoff: float | None = field(default=None, kw_only=True)
    spins_per_site: int | None = field(default=None, kw_only=True)
    groups: int | None = field(default=None, kw_only=True)
    max_level: int | None = field(default=None, kw_only=True)
    taylor_order: int | None = field(default=None, kw_only=True)

    def terms(self) -> tuple[str, ...]:
        return (*ALL_TERMS, *OF_ANY_LABELS, LONG, MODES)

    def unravelling(self) -> dict[str, Any]:
        return super().unravelling() | ({"groups": self.groups} if self.groups else {})

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("max_bond", "spins_per_site", "groups", "max_level"):
            if getattr(self, name) is not None:
                self._set(name, checks.whole_number(getattr(self, name), name))
        if self.taylor_order is not None:
            self._set("taylor_order", checks.whole_number(self.taylor_order, "taylor_order", 2))
            if self.integrator == "tebd" or self.cutoff:
                raise ValueError("taylor_order needs integrator='tdvp', and so no cutoff.")
        if self.integrator is not None:
            checks.one_of(self.integrator, "integrator", ("tdvp", "tebd"))
        if self.cutoff is not None:
            if isinstance(self.cutoff, bool) or not isinstance(self.cutoff, Real):
                raise TypeError(f"cutoff must be a number, not {self.cutoff!r}.")
            if not 0 <= self.cutoff < 1:
                raise ValueError(f"cutoff is a share of the norm, below 1, not {self.cutoff}.")
            self._set("cutoff", float(self.cutoff))
        if self.cutoff and self.integrator == "tdvp":
            raise ValueError(
                "cutoff needs integrator='tebd': one-site TDVP keeps every bond at max_bond."
            )
