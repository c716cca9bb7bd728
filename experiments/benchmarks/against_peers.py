"""Time spinqsd_tn beside other programs, each on one core, to the same error against a reference.

The tensor networks take the longest steps that they can, and a spline gives the reference's times.
On a sampled case they all get the same samples. A peer runs the first few: its time is scaled up,
and its mean is ours over all samples plus its mean difference from ours on those few.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import case, parser, save, table
from problems import PROBLEMS, carbons, splined
from report import best_time

import spinqsd_tn as sq
from spinqsd_tn.methods.hierarchy.merging.choice import merging_of
from spinqsd_tn.model.problem import Problem

Rows = Iterator[dict[str, Any]]
NETWORKS = {  # our settings, tuned against the reference, and the peers
    "golden60": (sq.DirectMPS(10, integrator="tebd", dt=0.475), ["tenpy", "renormalizer", "pyttn"]),
    "flavin_tryptophan": (
        sq.DirectMPS(20, dt=4, taylor_order=4),
        ["tenpy", "renormalizer", "pyttn"],
    ),
    "box100": (sq.DirectMPS(32, thermal="purify", dt=1.25), ["ace"]),
}
SPIN_BOSON = {  # the temperature, our tol, and the peers' settings, tuned to it and to our error
    "cold": (0, 1e-3, [("qutip", 6, 3), ("qutip", 7, 4), ("oqupy", 80, 1e-7)]),
    "warm": (1, 0.01, [("qutip", 3, 2), ("qutip", 4, 2), ("oqupy", 20, 1e-3), ("oqupy", 80, 1e-6)]),
}
SAMPLES = 256  # of the radical pair, for every program: they all average over coherent states
NOT_INSTALLED = 3  # the exit code of a peer's script

flags = parser(__doc__)
flags.add_argument(
    "parts",
    nargs="*",
    default=list(NETWORKS),
    help="or merged, echoes, field_effects or spin_boson",
)
flags.add_argument("--peers-python", default=sys.executable, help="a Python that has the peers")
flags.add_argument("--peers", nargs="*", help="of the tensor networks and spin_boson; default: all")
flags.add_argument("--shared", type=int, default=32, help="the samples that a peer runs")
flags.add_argument("--tolerances", nargs="*", default=[None], help="Krylov tolerances to try")
flags.add_argument("--repeats", type=int, default=5, help="of a peer, where nothing is sampled")
args = flags.parse_args()


def run_peer(program: str, *arguments: Any, text: str | None = None) -> Any:
    """The JSON on the last line that the peer's script prints. None if it is not installed."""
    script = Path(__file__).parent / "peers" / f"run_{program}.py"
    here = program == "qutip" and find_spec("qutip")  # it is often installed beside this package
    command = [sys.executable if here else args.peers_python, script, *arguments]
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


def merged() -> Rows:
    """pyTTN on cold2000 as a user would pose it, and then on the groups that stand for it here."""
    problem = splined("cold2000")
    method = sq.DirectMPS(8, integrator="tebd", groups=12, max_level=4, dt=0.55)
    os.environ["SPINQSD_KERNELS"] = "compiled"  # which one call of this size would not wait for
    problem.solve(method=method)  # compiles
    result, seconds = best_time(partial(problem.solve, method=method))
    yield {"program": "spinqsd_tn", "error": problem.error(result), "seconds": seconds}
    posed = Problem.parse(problem.build(), problem.state, problem.times)
    bath = merging_of(posed, False).problem_with(method.groups).model.bath
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, [np.column_stack([bath.coupling[:, 0, 0], -bath.field[:, 2], bath.j])])
        for arguments in ["cold2000"], ["cold2000_merged", "--samples", file.name]:
            if answer := run_peer("pyttn", *arguments):
                yield {
                    "program": f"{answer['program']}, {arguments[0]}",
                    "error": abs(np.array(answer["curves"][0]) - problem.expected.T).max(),
                    "seconds": answer["seconds"],
                    "over ours": answer["seconds"] / seconds,
                    "settings": answer["settings"],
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


def spin_boson_rows(name: str) -> Rows:
    temperature, tol, peers = SPIN_BOSON[name]
    data = json.loads((Path(__file__).parent / "peers" / "spin_boson.json").read_text())
    count = 6 if args.small else len(data["times"])
    times, reference = np.array([data["times"], data[name]])[:, :count]
    density = sq.ohmic(data["alpha"], data["cutoff"])

    def ours(times: np.ndarray, **call: Any) -> sq.Result:
        beta = 1 / temperature if temperature else np.inf
        modes = sq.BosonBath.from_spectral_density(density, 2000, 6 * data["cutoff"], beta=beta)
        model = sq.Model(0.5 * sq.sigmax(), sq.sigmaz(), modes)
        return sq.solve(model, [1, 0], times, {"z": sq.sigmaz()}, seed=1, device="cpu", **call)

    hierarchy = {"method": sq.HierarchyMPS(readout="controlled"), "tol": 0.03, "timeout": 60}
    calls = [{"tol": tol}, hierarchy]
    for call in calls[:1] if args.small else calls:
        ours(times[:3], **call)  # compiles
        result, seconds = best_time(partial(ours, times, **call), 1)
        yield {
            "case": name,
            "program": f"spinqsd_tn, tol={call['tol']}",
            "error": abs(result.expect["z"] - reference).max(),
            "stated error": result.error["z"].max(),
            "seconds": seconds,
            "settings": f"{result.method}, ntraj={result.ntraj}",
        }

    for program, size, accuracy in peers:
        if args.peers is not None and program not in args.peers:
            continue
        settings = {"steps": size, "epsrel": accuracy}
        if program == "qutip":
            settings = {"exponentials": size, "depth": accuracy, "rtol": 1e-5}
        job = {"alpha": data["alpha"], "cutoff": data["cutoff"], "times": data["times"]}
        job |= {"temperature": temperature, "repeats": args.repeats if program == "qutip" else 1}
        if (answer := run_peer(program, text=json.dumps(job | settings))) is None:
            yield {"case": name, "program": program, "settings": "not installed, skipped"}
            continue
        yield {
            "case": name,
            "program": answer["program"],
            "error": abs(np.subtract(answer["curve"], data[name])).max(),
            "seconds": answer["seconds"],
            "settings": ", ".join(f"{key}={value}" for key, value in settings.items()),
        }


def spin_boson() -> Rows:
    """QuTiP's HEOM and OQuPy's TEMPO. All are timed from the spectral density to the curve.

    Our time includes the search for settings. The peers' settings were tuned against the reference.
    """
    for name in SPIN_BOSON:
        yield from spin_boson_rows(name)


PARTS = {name: partial(tensor_networks, name) for name in NETWORKS}
PARTS |= {part.__name__: part for part in (merged, echoes, field_effects, spin_boson)}
threads, numbers = torch.get_num_threads(), {}
torch.set_num_threads(1)
with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):  # errors are measured
    for name in args.parts:
        numbers[name] = list(PARTS[name]())
        print(f"{name}\n{table(numbers[name])}\n", flush=True)
torch.set_num_threads(threads)
save(args.out, numbers)
