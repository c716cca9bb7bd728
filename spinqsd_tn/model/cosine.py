"""A drive's coefficient whose period a method can see."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Cosine:
    omega: float
    phase: float

    def __call__(self, t: Any) -> Any:
        return np.cos(self.omega * t + self.phase)
