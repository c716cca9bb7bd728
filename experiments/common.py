"""What the experiment scripts share: their flags, the reference cases, and writing the output."""

import argparse
import json
import sys
from functools import cache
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


_read_once = cache(case)


def golden(n: int, strength: float = 1.6, omega_max: float = 3.0, beta: float = np.inf) -> sq.Model:
    """The model of the paper's Fig. 2, with n spins spread evenly over ω and N g² ≤ strength."""
    index = np.arange(1, n + 1)
    g = np.sqrt(strength * (0.6180339887498949 * index % 1) / n)
    bath = sq.SpinBath(g, omega_max * (index - 0.5) / n, beta=beta)
    return sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], bath)


def driven(n: int, amplitude: float = 0.6, **bath: float) -> sq.Model:
    """`golden` with H_S = σx/2 + 0.6 cos(t) σz, which keeps emitting into its bath."""
    still = golden(n, **bath)
    H = [0.5 * sq.sigmax(), [amplitude * sq.sigmaz(), np.cos]]
    return sq.Model(H, still.L, still.bath) if amplitude else still


def revival(n: int) -> sq.Model:
    """⟨σx⟩ = cos(t/√2)²ⁿ from the state along x: it vanishes, and is back at t = √2 π."""
    return sq.Model(np.zeros((2, 2)), [sq.sigmaz(), 0, 0], sq.SpinBath(np.ones(n), 1))


def ohmic(n: int) -> sq.Model:
    """The model of the paper's Fig. 1."""
    data = case(f"ohmic{n}")
    bath = sq.SpinBath(data["g"], data["omega"], beta=0.5)
    return sq.Model(sq.sigmaz(), [np.diag([1, 0]), 0, 0], bath)


def largest(values: dict[str, np.ndarray]) -> float:
    """Over all observables and times."""
    return float(np.max(np.abs(list(values.values()))))


def error(result: sq.Result, data: dict[str, Any], slack: float = 0) -> float:
    """The largest difference from a case over the result's times, less `slack` × `stderr`."""
    count = len(result.times)
    stderr = {k: np.nan_to_num(x) for k, x in result.stderr.items()}  # NaN for one trajectory
    gaps = [abs(x - data[k][:count]) - slack * stderr[k] for k, x in result.expect.items()]
    return float(np.max(gaps))


def panels(count: int, width: float = 5.0) -> tuple[Any, Any]:
    import matplotlib.pyplot as plt

    return plt.subplots(1, count, figsize=(width * count, 4.4), layout="constrained")


def band(ax: Any, result: sq.Result, key: str, **style: Any) -> None:
    """A mean within two standard errors."""
    mean, width = result.expect[key], 2 * result.stderr[key]
    (line,) = ax.plot(result.times, mean, **style)
    ax.fill_between(
        result.times, mean - width, mean + width, color=line.get_color(), alpha=0.2, lw=0
    )


def short_name(method: str) -> str:
    """A method's `repr`, cut after its first setting."""
    return method.split(",")[0].rstrip(")") + ")"


def legend(ax: Any, title: str | None = None, columns: int = 2) -> None:
    """A legend below the axes."""
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18)}
    ax.legend(title=title, ncols=columns, frameon=False, **place)


def table(rows: list[dict[str, Any]]) -> str:
    """As plain text. An "output" comes below it."""
    names = list(dict.fromkeys(name for row in rows for name in row if name != "output"))
    values = [[row.get(name, "") for name in names] for row in rows]
    lines = [names, *([f"{x:.3g}" if isinstance(x, float) else str(x) for x in r] for r in values)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    return "\n".join(text + [row["output"] for row in rows if "output" in row])


def save(out: Path, numbers: dict[str, Any], figure: Any = None) -> None:
    """Write the numbers as JSON and the figure as PNG, both named after the running script."""
    out.mkdir(parents=True, exist_ok=True)
    stem = out / Path(sys.argv[0]).stem
    text = json.dumps(numbers, indent=1, default=lambda x: np.asarray(x).tolist())
    stem.with_suffix(".json").write_text(text + "\n")
    if figure is not None:
        figure.savefig(stem.with_suffix(".png"), dpi=130)
    print(f"Wrote {stem}.json" + (f" and {stem}.png" if figure is not None else ""))


def flavin_tryptophan() -> tuple[sq.Model, np.ndarray, dict[str, np.ndarray]]:
    """The radical pair of the case of that name, its singlet, and e_ops. Time is in ns."""
    data, between = case("flavin_tryptophan"), np.array([1, 1, -2]) * 0.76 / 3 - 2 * 0.224
    return _pair(data["flavin"], data["tryptophan"], 0.05, between)


def toy60() -> tuple[sq.Model, np.ndarray, dict[str, np.ndarray]]:
    """A pair with 30 protons at 0.1 mT and 30 at 0.3 mT, B = 5 mT and J = 2.5 mT."""
    return _pair(30 * [(0.5, 0.1)], 30 * [(0.5, 0.3)], 5, np.full(3, -2 * 2.5))


def _pair(
    one: Any, other: Any, field: float, between: np.ndarray
) -> tuple[sq.Model, np.ndarray, dict[str, np.ndarray]]:
    """Each radical's nuclei are (j, a). The field, a and the electrons' coupling are in mT."""
    gamma, spin = 0.176085963, sq.jmat(0.5)
    first, second = np.kron(spin, np.eye(2)), np.kron(np.eye(2), spin)
    H = gamma * (field * (first[2] + second[2]) + np.tensordot(between, first @ second, 1))
    j, a = np.concatenate([one, other]).T
    rows = [np.eye(6, 3)] * len(one) + [np.eye(6, 3, -3)] * len(other)
    bath = sq.SpinBath.from_tensors(gamma * a[:, None, None] * rows, [0, 0, 0], j, beta=0)
    singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
    return sq.Model(H, [*first, *second], bath), singlet, {"singlet": np.outer(singlet, singlet)}


def central(n: int) -> sq.Model:
    """H = Σ a S·J with n unpolarised spins ½, whose couplings fall evenly, with Σ a² = 1."""
    a = np.arange(n, 0, -1)
    return sq.Model(np.zeros((2, 2)), sq.jmat(0.5), sq.SpinBath(a / np.linalg.norm(a), 0, beta=0))


def compass(
    theta: float, nuclei: int = 7, field: float = 0.05, rates: tuple[float, float] = (1, 1)
) -> sq.systems.RadicalPair:
    """The pair of `compass14`, with the first nuclei of each radical. In degrees, mT and 1/µs."""
    data, angle = case("compass14"), np.radians(theta)
    radicals = (list(data[name].values())[:nuclei] for name in ("flavin", "tryptophan"))
    return sq.systems.RadicalPair(
        *([sq.systems.Nucleus(isotope, (A, "mT")) for isotope, A in rows] for rows in radicals),
        field=(field * np.array([np.sin(angle), 0, np.cos(angle)]), "mT"),
        singlet_rate=(rates[0], "/us"),
        triplet_rate=(rates[1], "/us"),
        nuclear_zeeman=False,
    )


def box(n: int) -> sq.Model:
    """H = Σ S·J/√n with n unpolarised spins ½."""
    return sq.Model(np.zeros((2, 2)), sq.jmat(0.5), sq.SpinBath([n**-0.5] * n, 0, beta=0))


def nv_echo(distance: float = 16.0) -> sq.Model:
    """The case of that name, with the pairs within a distance. No triple has one beyond 16 Å."""
    data = _read_once("nv_echo")
    r = data["positions"][:, None] - data["positions"]
    i, k = np.nonzero(np.triu(np.linalg.norm(r, axis=2) < distance, 1))
    r, length = r[i, k, :, None], np.linalg.norm(r[i, k], axis=1)[:, None, None]
    tensors = data["dipole"] * data["gamma"] ** 2 * (np.eye(3) - 3 * r * r.mT / length**2)
    bath = sq.SpinBath.from_tensors(
        2 * np.pi * data["hyperfine"][:, None],
        [0, 0, -data["gamma"] * data["field"]],
        beta=0,
        pairs=zip(i, k, tensors / length**3, strict=True),
    )
    return sq.Model(np.zeros((2, 2)), [np.diag([0, -1])], bath, sequence=[(0.5, sq.sigmax())])


def cpmg_coherence(nuclei: Any, gauss: float, pulses: int, durations: np.ndarray) -> np.ndarray:
    """An NV centre's coherence among independent ¹³C nuclei: Π ½ tr(U₀†U₁). Durations are in µs."""
    hyperfine = np.array([2 * np.pi * nucleus.hyperfine("MHz")[2] for nucleus in nuclei])
    larmor, waits = [0, 0, -nuclei[0].gamma * gauss * 1e-10], durations / (2 * pulses)

    def propagator(m: int) -> np.ndarray:
        energies, states = np.linalg.eigh(np.tensordot(larmor + m * hyperfine, sq.jmat(0.5), 1))
        phases = np.exp(-1j * np.multiply.outer(waits, energies))
        return states * phases[..., None, :] @ states.conj().mT

    def sequence(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        pairs = np.linalg.matrix_power(a @ b @ b @ a, pulses // 2)
        return b @ a @ pairs if pulses % 2 else pairs

    free, coupled = propagator(0), propagator(-1)
    overlaps = (sequence(free, coupled).conj() * sequence(coupled, free)).sum((2, 3)) / 2
    return overlaps.real.prod(1)
