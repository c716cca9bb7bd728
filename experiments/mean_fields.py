"""`Clusters` in sampled mean fields, among electrons and at low fields, against others."""

import json
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import case, nv_echo, parser, save
from models.electron_baths import (
    ELECTRON,
    NV,
    Problem,
    echo,
    electron_bath,
    electrons,
    low_field_bath,
    rotating,
)

import spinqsd_tn as sq
from spinqsd_tn.methods.dephasing.mean_field import DRAWS
from spinqsd_tn.systems import CentralSpin

flags = parser(__doc__)
flags.add_argument(
    "parts", nargs="*", default=["electrons", "nuclei"], help="or fourteen, sixty, pycce"
)
flags.add_argument("--first", type=int, default=0, help="the first bath's seed")
flags.add_argument("--baths", type=int, default=24)
flags.add_argument("--tol", type=float, default=0.05)
flags.add_argument("--timeout", type=float, default=10)
flags.add_argument("--choose", action="store_true", help="leave mean_field to tol")
flags.add_argument("--peers-python", default=sys.executable, help="a Python that has PyCCE")
args = flags.parse_args()


def exact(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The coherence and its standard error. A large bath takes random vectors for each duration."""
    model, state, durations, e_ops = problem
    if len(model.bath) < 10:
        return sq.solve(*problem, method=sq.Exact()).expect["coherence"], 0 * durations
    rows, ntraj = [(1.0, 0.0)], max(2**16 >> len(model.bath), 4)
    for t in durations[1:]:
        once = sq.Model(model.static, model.L, model.bath, pulses=[(t / 2, sq.sigmax())])
        result = sq.solve(
            once, state, [0, t], e_ops, method=sq.Exact(typical=True), ntraj=ntraj, seed=1
        )
        rows.append((result.expect["coherence"][-1], result.stderr["coherence"][-1]))
    return tuple(np.transpose(rows))


def problems(part: str) -> Iterator[tuple[int, Problem]]:
    for seed in range(args.first, args.first + (1 if args.small else args.baths)):
        rng = np.random.default_rng([seed, 3])
        count = 5 if args.small else int(rng.integers(8, 10))
        match part:
            case "electrons":
                yield seed, echo(electron_bath(count, seed), rng.uniform(50, 200))
            case "nuclei":
                centre = low_field_bath(count, seed, gauss=30 ** rng.random())
                yield seed, echo(centre, 500 * 10 ** rng.random(), 17)
            case "fourteen":
                yield seed, rotating(echo(electron_bath(14, seed), 200))
            case "sixty":
                yield seed, echo(electron_bath(60, seed, reach="40 nm"), 200)
            case _:
                flags.error(f"There is no part {part}.")


def row(seed: int, problem: Problem) -> dict:
    method, began = sq.Clusters(mean_field=None if args.choose else True), time.process_time()
    limits = {"tol": args.tol, "timeout": None if args.small else args.timeout}
    result = sq.solve(*problem, method=method, seed=seed, device=args.device, **limits)
    curve, stated = result.expect["coherence"], result.error["coherence"]
    numbers = {"seed": seed, "settings": f"{result.method}, {result.ntraj} trajectories"}
    numbers |= {"seconds": round(time.process_time() - began, 1), "stated": stated.max()}
    plain = sq.solve(*problem, method=sq.Clusters(4, links=2 * len(problem[0].bath)))
    numbers["plain diverges"] = bool(np.isnan(plain.states).any())
    if len(problem[0].bath) > 14:
        return numbers | {"curve": curve.round(3).tolist(), "error": stated.round(3).tolist()}
    values, noise = exact(problem)
    true = abs(curve - values)  # NaN claims nothing, and is counted as a miss
    always = bool((true <= stated + 3 * noise + 1e-9).all())
    return numbers | {"true": true.max(), "at all times": always, "of Exact": noise.max()}


def beside_pycce(name: str, ntraj: int) -> dict:
    """Both draw as many states for the same pairs, and are timed from the spins to the curve."""
    spins = electrons(60, 0)
    if name == "nv_echo":
        job, unit = case(name) | {"reach": 8}, 1
    else:
        job = {"positions": np.array([x.position("angstrom") for x in spins]), "reach": 400}
        job |= {"hyperfine": [x.hyperfine("kHz")[2] for x in spins], "field": 300}
        job, unit = job | {"gamma": ELECTRON.gamma * 1e-7, "times": np.linspace(0, 0.2, 11)}, 1e3
    distances = np.linalg.norm(job["positions"][:, None] - job["positions"], axis=2)
    links, times = int(np.triu(distances < job["reach"], 1).sum()), unit * job["times"]
    terms = {"secular": True, "nuclear_dipolar": True, "mediated": False}
    for _ in range(2):  # the first compiles
        began = time.process_time()
        model = (
            nv_echo(np.inf)
            if name == "nv_echo"
            else CentralSpin(spins, field="300 G", **terms, **NV).hahn_echo()
        )
        call = model, [1, 1], times, [sq.sigmax()]
        ours = sq.solve(
            *call, method=sq.Clusters(2, links=links, mean_field=True), ntraj=ntraj, seed=1
        )
        seconds = time.process_time() - began
    script = Path(__file__).parent / "benchmarks" / "peers" / "run_pycce_sampled.py"
    text = json.dumps(job | {"calls": ntraj, "states": DRAWS}, default=np.ndarray.tolist)
    printed = subprocess.check_output([args.peers_python, script], input=text, text=True)
    theirs = json.loads(printed.splitlines()[-1])
    mean, noise = np.mean(theirs["curves"], 0), np.std(theirs["curves"], 0, ddof=1) / ntraj**0.5
    gaps, plain = abs(ours.expect[0] - mean), sq.solve(*call, method=sq.Clusters(2, links=links))
    scaled = gaps[1:] / np.hypot(noise, ours.stderr[0])[1:]
    return {
        "bath": name,
        "states": ntraj * DRAWS,
        "difference": gaps.max(),
        "in standard errors, rms and largest": [np.mean(scaled**2) ** 0.5, scaled.max()],
        "stderr, ours and theirs": [ours.stderr[0].max(), noise.max()],
        "change by the mean field": np.nanmax(abs(plain.expect[0] - ours.expect[0])),
        "seconds, ours and theirs": [seconds, theirs["seconds"]],
    }


warnings.simplefilter("ignore", sq.AccuracyWarning)
tables: dict[str, list[dict]] = {part: [] for part in args.parts}
for part, rows in tables.items():
    if part == "pycce":
        rows += [beside_pycce(name, 12) for name in ("nv_echo", "electrons")]
        print(json.dumps(rows, indent=1))
        continue
    for seed, problem in problems(part):
        rows.append(row(seed, problem))
        print(json.dumps(rows[-1]), flush=True)
    if part != "sixty":
        true, stated, always = ([x[k] for x in rows] for k in ("true", "stated", "at all times"))
        print(
            f"{part}: of {len(rows)} baths, the largest error is within the largest stated in "
            f"{np.less_equal(true, stated).sum()}, and each time within its own in {sum(always)}. "
            f"Medians: true {np.median(true):.2g}, stated {np.median(stated):.2g}."
        )
save(args.out, tables)
