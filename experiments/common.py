"""What the experiment scripts share: their flags, the reference cases, and writing the output."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

import spinqsd_tn as sq

PAULI = {"x": sq.sigmax(), "y": sq.sigmay(), "z": sq.sigmaz()}


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--device", default="auto", help="cpu, cuda, cuda:1, … (default: auto)")
    flags.add_argument("--out", type=Path, default=Path("output"), help="folder for the output")
    flags.add_argument("--small", action="store_true", help="a size that takes seconds")
    return flags


def case(name: str) -> dict[str, Any]:
    """A reference case from `cases/`, with its lists as arrays."""
    data = json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_text())
    return {key: np.array(x) if isinstance(x, list) else x for key, x in data.items()}


def golden(n: int, strength: float = 1.6, omega_max: float = 3.0, beta: float = np.inf) -> sq.Model:
    """The model of the paper's Fig. 2, with n spins spread evenly over ω and N g² ≤ strength."""
    index = np.arange(1, n + 1)
    g = np.sqrt(strength * (0.6180339887498949 * index % 1) / n)
    bath = sq.SpinBath(g, omega_max * (index - 0.5) / n, beta=beta)
    return sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], bath)


def save(out: Path, numbers: dict[str, Any], figure: Any = None) -> None:
    """Write the numbers as JSON and the figure as PNG, both named after the running script."""
    out.mkdir(parents=True, exist_ok=True)
    stem = out / Path(sys.argv[0]).stem
    text = json.dumps(numbers, indent=1, default=lambda x: np.asarray(x).tolist())
    stem.with_suffix(".json").write_text(text + "\n")
    if figure is not None:
        figure.savefig(stem.with_suffix(".png"), dpi=130)
    print(f"Wrote {stem}.json" + (f" and {stem}.png" if figure is not None else ""))
