"""What the peers' scripts share: the cases as plain matrices, and the line that they print.

Every case is a star, H = H_S + Σ_blocks (field + Σ_a L_a ⊗ coupling_a), where a block is one
bath spin or several taken together. Nothing here imports spinqsd_tn or torch.
"""

import argparse
import importlib
import json
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

Array = NDArray[Any]

CASES = Path(__file__).resolve().parents[2] / "cases"
NOT_INSTALLED = 3
DEGREE = 7
LEVELS = 5
THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
KERNEL_OVERRIDES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


@dataclass(frozen=True)
class Block:
    """Some bath spins: their own Hamiltonian, what each L_a multiplies, and their first state."""

    field: Array
    couplings: dict[int, Array]
    state: Array


@dataclass(frozen=True)
class Star:
    """A system and its bath. `left` and `right` list the spins from the system outwards.

    An `unpolarised` bath starts fully mixed, whatever the states of its blocks.
    """

    hamiltonian: Array
    operators: Sequence[Array]
    state: Array
    observables: Sequence[Array]
    left: Sequence[Block]
    right: Sequence[Block]
    unpolarised: bool = False


class Stepped(Protocol):
    """A peer's settings. Their `str` is the text that is reported."""

    @property
    def step(self) -> float:
        """The length of a step."""

    @property
    def halved(self) -> int:
        """How many of the first steps are taken in two halves: a spline is poorest at its ends."""


@dataclass(frozen=True, kw_only=True)
class Tdvp:
    """What the TDVP peers set alike.

    `left` and `right` count the spins in each site, from the system outwards. `tolerance` is the
    Krylov solver's: the loosest power of ten that holds the case's error.
    """

    bond: int
    step: float
    halved: int
    left: tuple[int, ...]
    right: tuple[int, ...]
    tolerance: float

    @property
    def sites(self) -> int:
        return len(self.left) + len(self.right) + 1

    def arms(self, star: Star) -> tuple[list[Block], list[Block]]:
        return grouped(star.left, self.left), grouped(star.right, self.right)


SWEEPS = {
    "golden60": {"bond": 11, "step": 0.5, "halved": 2, "left": (4,) * 5, "right": (4,) * 10},
    "cold2000": {
        "bond": 7,
        "step": 0.5,
        "halved": 2,
        "left": (3,) + (4,) * 166,
        "right": (1,) + (4,) * 333,
    },
    "cold2000_merged": {"bond": 7, "step": 0.5, "halved": 2, "left": (1,) * 4, "right": (1,) * 8},
    "flavin_tryptophan": {
        "bond": 20,
        "step": 4,
        "halved": 2,
        "left": (1, 2, 2, 2, 4),
        "right": (1, 2, 4),
    },
}

Settings = TypeVar("Settings", bound=Stepped)


def spin_operators(j: float) -> Array:
    """Jx, Jy, Jz in the basis m = j, …, −j."""
    m = np.arange(j, -j - 1, -1)
    raising = np.diag(np.sqrt(j * (j + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


def join(first: Block, second: Block) -> Block:
    """Two blocks as one, with the index of `first` varying more slowly."""
    eye_first, eye_second = np.eye(len(first.state)), np.eye(len(second.state))

    def total(a: Array, b: Array) -> Array:
        return np.kron(a, eye_second) + np.kron(eye_first, b)

    return Block(
        total(first.field, second.field),
        {a: total(matrix, second.couplings[a]) for a, matrix in first.couplings.items()},
        np.kron(first.state, second.state),
    )


def grouped(spins: Sequence[Block], sizes: Sequence[int]) -> list[Block]:
    """Consecutive spins joined into sites, with `sizes[i]` of them in site i."""
    if sum(sizes) != len(spins):
        raise ValueError(f"sizes {sizes} add up to {sum(sizes)}, but there are {len(spins)} spins.")
    remaining = iter(spins)
    return [reduce(join, islice(remaining, size)) for size in sizes]


def opened(block: Block, bond: int) -> tuple[Array, Block]:
    """An isometry onto the `bond` states that a block reaches first, and the block in that basis.

    One-site TDVP cannot grow a bond, and padding it at random costs accuracy or short first
    steps. Column 0 is the block's first state.
    """
    state = block.state[:, None]
    generators = [block.field, *block.couplings.values()]
    generators = [g - np.vdot(state, g @ state) * np.eye(len(state)) for g in generators]
    generators = [0.5 * g / norm for g in generators if (norm := np.linalg.norm(g, 1)) > 0]
    reached = state
    for _ in range(5):
        columns = np.hstack([state, *(g @ reached for g in generators)])
        vectors, weights, _ = np.linalg.svd(columns, full_matrices=False)
        reached = (vectors * weights)[:, :bond]
    rest = reached - state @ (state.conj().T @ reached)
    basis = np.linalg.qr(np.hstack([state, np.linalg.svd(rest)[0][:, : bond - 1]]))[0]
    basis[:, 0] = block.state
    adjoint = basis.conj().T
    return basis, Block(
        adjoint @ block.field @ basis,
        {a: adjoint @ matrix @ basis for a, matrix in block.couplings.items()},
        adjoint @ block.state,
    )


def centre_tensor(star: Star, left: int, right: int) -> Array:
    """The system's tensor (left, system, right) between two opened bonds.

    The faint noise gives it full rank, so that a decomposition keeps the opened states.
    """
    tensor = 1e-8j * np.random.default_rng(0).normal(size=(left, len(star.state), right))
    tensor[0, :, 0] = star.state
    return tensor


def load(case: str) -> dict[str, Any]:
    """The numbers of a case."""
    return json.loads((CASES / f"{case}.json").read_text())


def reference(case: str) -> tuple[Array, Array]:
    """The times, and the reference values as (time, observable)."""
    data = load(case.removesuffix("_merged"))
    times = np.array(data["times"])
    values = np.transpose([data[key] for key in ("x", "y", "z", "singlet") if key in data])
    kept = times <= (100 if case == "flavin_tryptophan" else np.inf)
    return times[kept], values[kept]


def cold(spins: Array) -> Star:
    """Rows (g, ω, j), with the system at the place of its resonance. A spin keeps `LEVELS`."""
    spin, bath = spin_operators(0.5), []
    for g, omega, j in spins[np.argsort(spins[:, 1])]:
        k = np.arange(min(round(2 * j) + 1, LEVELS))
        raising = np.diag(np.sqrt(k[1:] * (2 * j + 1 - k[1:])), 1) + 0j
        coupling = {0: g * (raising + raising.T) / 2}
        bath.append(Block(omega * np.diag(k - k[1] / 2 + 0j), coupling, np.eye(len(k))[0] + 0j))
    cut, up = round(len(bath) / 3), np.array([1, 0j])
    return Star(spin[0], [2 * spin[2]], up, list(2 * spin), bath[:cut][::-1], bath[cut:])


def golden(n: int, _: Array | None) -> Star:
    index = np.arange(1, n + 1)
    g = np.sqrt(1.6 * (0.6180339887498949 * index % 1) / n)
    return cold(np.column_stack([g, 3 * (index - 0.5) / n, np.full(n, 0.5)]))


def box100(_: Array | None) -> Star:
    """The box model, as 100 separate spins."""
    spin, up = spin_operators(0.5), np.array([1, 0j])
    bath = [Block(0 * spin[2], dict(enumerate(spin / 10)), up)] * 100
    return Star(0 * spin[2], list(spin), up, [2 * spin[2]], [], bath, unpolarised=True)


def flavin_tryptophan(directions: Array) -> Star:
    """The radical pair, with its nuclei along directions (18, 3) in the order of the case.

    Each electron's nuclei are on its own side, strongest first.
    """
    data, spin = load("flavin_tryptophan"), spin_operators(0.5)
    gamma, field, exchange = 0.176085963, 0.05, 0.224
    dipolar = np.array([1, 1, -2]) * 0.76 / 3
    first, second = np.kron(spin, np.eye(2)), np.kron(np.eye(2), spin)
    hamiltonian = gamma * (
        field * (first[2] + second[2])
        + np.tensordot(dipolar - 2 * exchange, first @ second, 1)
        - exchange / 2 * np.eye(4)
    )

    def nucleus(j: float, a: float, direction: Array, offset: int) -> Block:
        operators = spin_operators(j)
        coherent = np.linalg.eigh(np.tensordot(direction, operators, 1))[1][:, -1]
        return Block(0 * operators[2], dict(enumerate(gamma * a * operators, offset)), coherent)

    def side(name: str, spins: Array, offset: int) -> list[Block]:
        nuclei = [(j, a, direction) for (j, a), direction in zip(data[name], spins, strict=True)]
        nuclei.sort(key=lambda n: -(n[1] ** 2) * n[0] * (n[0] + 1))
        return [nucleus(*n, offset) for n in nuclei]

    singlet = np.array([0j, 1, -1, 0]) / np.sqrt(2)
    return Star(
        hamiltonian,
        [*first, *second],
        singlet,
        [np.outer(singlet, singlet)],
        side("flavin", directions[: len(data["flavin"])], 0),
        side("tryptophan", directions[len(data["flavin"]) :], 3),
    )


STARS = {
    "golden60": partial(golden, 60),
    "cold2000": partial(golden, 2000),
    "cold2000_merged": cold,
    "box100": box100,
    "flavin_tryptophan": flavin_tryptophan,
}
SAMPLED = {"flavin_tryptophan", "cold2000_merged"}  # whose directions, or spins, come from a file


def require(name: str) -> ModuleType:
    """Import a peer, or exit with the code that tells the driver to skip it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        print(f"{name} cannot be imported: {error}", file=sys.stderr)
        sys.exit(NOT_INSTALLED)


def restart_on_one_thread() -> None:
    """Start the script again if need be: BLAS reads its environment only when it is loaded."""
    wanted = {key: value for key, value in os.environ.items() if key not in KERNEL_OVERRIDES}
    wanted |= dict.fromkeys(THREAD_COUNTS, "1")
    if wanted != dict(os.environ):
        os.execve(sys.executable, sys.orig_argv, wanted)


def curve(
    evolve: Callable[[Star, Settings, Array], Array], case: str, settings: Settings, sample: Any
) -> Array:
    """One run of a peer, interpolated from its own steps to the times of the reference."""
    times, _ = reference(case)
    grid = settings.step * np.arange(np.ceil(times[-1] / settings.step - 1e-9) + 1)
    grid = np.union1d(grid, grid[: settings.halved] + settings.step / 2)
    values = evolve(STARS[case](sample), settings, np.diff(grid))
    return make_interp_spline(grid, values, k=DEGREE)(times)


def main(
    peer: str,
    version: str,
    tuned: Mapping[str, Settings],
    evolve: Callable[[Star, Settings, Array], Array],
) -> None:
    """Time `evolve(star, settings, steps)`, which returns values as (time, observable)."""
    parser = argparse.ArgumentParser(description=f"Time {peer} and print one line of JSON.")
    parser.add_argument("case", choices=list(tuned))
    parser.add_argument("--samples", help="for a sampled case, a .npy file of its samples")
    parser.add_argument("--tolerance", type=float, help="of the Krylov solver, to tune it again")
    arguments = parser.parse_args()
    case, settings = arguments.case, tuned[arguments.case]
    if (case in SAMPLED) != bool(arguments.samples):
        parser.error(f"--samples goes with {', '.join(SAMPLED)}, and with no other case.")
    restart_on_one_thread()

    if arguments.tolerance and isinstance(settings, Tdvp):
        settings = replace(settings, tolerance=arguments.tolerance)
    samples = np.load(arguments.samples) if arguments.samples else [None]
    start = time.process_time()
    curves = [curve(evolve, case, settings, sample).tolist() for sample in samples]
    seconds = (time.process_time() - start) / len(samples)
    report = {"program": f"{peer} {version}", "settings": str(settings), "seconds": seconds}
    print(json.dumps(report | {"curves": curves}))
