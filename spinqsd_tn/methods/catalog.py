"""The methods by name, for files."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.dephasing import Dephasing
from spinqsd_tn.methods.direct_mps import DirectMPS
from spinqsd_tn.methods.exact import Exact
from spinqsd_tn.methods.gaussian import GaussianDephasing, GaussianMPS
from spinqsd_tn.methods.hierarchy import Hierarchy
from spinqsd_tn.methods.hierarchy_mps import HierarchyMPS
from spinqsd_tn.methods.memory_kernel import MemoryKernel

METHODS: dict[str, type[Method]] = {
    kind.__name__: kind
    for kind in (HierarchyMPS, Hierarchy, MemoryKernel, DirectMPS, Dephasing, Exact)
}
_STORED = METHODS | {kind.__name__: kind for kind in (GaussianDephasing, GaussianMPS)}


def describe(method: Method) -> dict[str, Any]:
    return {"name": type(method).__name__, **asdict(method)}


def build(description: Mapping[str, Any]) -> Method:
    settings = dict(description)
    return _STORED[settings.pop("name")](**settings)
