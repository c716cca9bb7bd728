"""Time spinqsd_tn beside other programs, each on one core, to the same error against a reference.

The tensor networks take the longest steps that they can, and a spline gives the reference's times.
On a sampled case they all get the same samples. A peer runs the first few: its time is scaled up,
and its mean is ours over all samples plus its mean difference from ours on those few.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import case, parser, save, table
from problems import PROBLEMS, carbons, splined
from report import best_time

import spinqsd_tn as sq

Rows = Iterator[dict[str, Any]]
NETWORKS = {  # our settings, tuned against the reference, and the peers
    "golden60": (sq.DirectMPS(12, dt=0.45), ["tenpy", "renormalizer", "pyttn"]),
    "flavin_tryptophan": (sq.DirectMPS(24, dt=4), ["tenpy", "renormalizer", "pyttn"]),
    "box100": (sq.DirectMPS(32, thermal="purify", dt=1.25), ["ace"]),
}
SAMPLES = 256  # of the radical pair, for every program: they all average over coherent states
NOT_INSTALLED = 3  # the exit code of a peer's script

flags = parser(__doc__)
flags.add_argument("parts", nargs="*", default=list(NETWORKS), help="or echoes, or field_effects")
flags.add_argument("--peers-python", default=sys.executable, help="a Python that has the peers")
flags.add_argument("--peers", nargs="*", help="of the tensor networks; default: all")
flags.add_argument("--shared", type=int, default=32, help="the samples that a peer runs")
flags.add_argument("--tolerances", nargs="*", default=[None], help="Krylov tolerances to try")
flags.add_argument("--repeats", type=int, default=5, help="of a peer, where nothing is sampled")
args = flags.parse_args()


def run_peer(program: str, *arguments: Any, text: str | None = None) -> Any:
    """The JSON on the last line that the peer's script prints. None if it is not installed."""
    script = Path(__file__).parent / "peers" / f"run_{program}.py"
    command = [args.peers_python, script, *arguments]
    done = subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True)
    if done.returncode == NOT_INSTALLED:
        return None
    done.check_returncode()
    return json.loads(done.stdout.splitlines()[-1])


def tensor_networks(name: str) -> Rows:
    problem, (method, peers) = splined(name), NETWORKS[name]
    if args.small:
        problem.times = problem.times[problem.times <= method.dt]
        result, seconds = best_time(partial(problem.solve, method=method, ntraj=2), 1)
    else:
        problem.solve(method=method, ntraj=16)  # compiles
        result, seconds = best_time(partial(problem.solve, method=method, ntraj=SAMPLES))
    curves, misses = problem.curves(result), problem.misses(result)
    yield {"program": "spinqsd_tn", "error": abs(misses).max(), "seconds": seconds}

    for program in peers if args.peers is None else [x for x in peers if x in args.peers]:
        for tolerance in args.tolerances:
            arguments = [name, *(["--tolerance", tolerance] if tolerance else [])]
            repeats = 1 if result.ntraj > 1 or program == "ace" else args.repeats
            with tempfile.TemporaryDirectory() as folder:
                if result.ntraj > 1:
                    np.save(Path(folder, "samples.npy"), result.runs_initial_spins[: args.shared])
                    arguments += "--samples", Path(folder, "samples.npy")
                answers = [run_peer(program, *arguments) for _ in range(repeats)]
            if answers[0] is None:
                yield {"program": program, "settings": "not installed, skipped"}
                continue
            theirs = np.array(answers[0]["curves"])
            their_seconds = min(answer["seconds"] for answer in answers) * result.ntraj
            yield {
                "program": answers[0]["program"],
                "error": abs(misses + (theirs - curves[: len(theirs)]).mean(0)).max(),
                "seconds": their_seconds,
                "over ours": their_seconds / seconds,
                "settings": answers[0]["settings"],
            }


def echoes() -> Rows:
    """PyCCE. Both sides are timed from the nuclei to the curve."""
    data, nuclei = case("nv_echo"), carbons(300)
    coupled = {key: data[key] for key in ("positions", "hyperfine", "gamma", "field")}
    independent = coupled | {
        "positions": [nucleus.position("angstrom") for nucleus in nuclei],
        "hyperfine": [nucleus.hyperfine("kHz")[2] for nucleus in nuclei],
        "gamma": nuclei[0].gamma * 1e-7,
    }
    for name, method, bath, order, pulses in [
        ("nv_echo, order 2", sq.Clusters(2, links=438), coupled, 2, 1),
        ("nv_echo, order 3", sq.Clusters(3, links=438), coupled, 3, 1),
        ("300 nuclei, Hahn", sq.Dephasing(), independent, 1, 1),
        ("300 nuclei, CPMG-16", sq.Dephasing(), independent, 1, 16),
    ]:
        problem = PROBLEMS[name]()
        problem.solve(method=method)  # compiles
        result, seconds = best_time(partial(problem.solve, method=method))
        job = bath | {"times": problem.times, "order": order, "pulses": pulses}
        answer = run_peer("pycce", text=json.dumps(job, default=np.ndarray.tolist))
        yield {
            "problem": name,
            "difference": abs(
                2 * result.states[:, 0, 1] - [1, 1j] @ np.array(answer["echo"])
            ).max(),
            "seconds": answer["seconds"],
            "over ours": answer["seconds"] / seconds,
        }


def field_effects() -> Rows:
    """RadicalPy, by each of its routes."""
    for name in "mary", "mary_relaxation":
        whole, yields = (
            best_time(partial(PROBLEMS[problem]().solve, tol=1e-6))[1]
            for problem in (name, f"{name}, yields alone")
        )
        for route, answer in run_peer("radicalpy", name).items():
            seconds = yields if route == "yields" else whole
            yield {"case": name, "route": route, **answer, "over ours": answer["seconds"] / seconds}


PARTS = {name: partial(tensor_networks, name) for name in NETWORKS}
PARTS |= {"echoes": echoes, "field_effects": field_effects}
threads, numbers = torch.get_num_threads(), {}
torch.set_num_threads(1)
with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):  # errors are measured
    for name in args.parts:
        numbers[name] = list(PARTS[name]())
        print(f"{name}\n{table(numbers[name])}\n", flush=True)
torch.set_num_threads(threads)
save(args.out, numbers)
