"""RadicalPy on the case `mary`, or on `mary_relaxation` if named. Its last line is JSON."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from radicalpy import experiments, kinetics, relaxation
from radicalpy.simulation import LiouvilleSimulation, Molecule, State

NAME = sys.argv[1] if sys.argv[1:] else "mary"
DATA = json.loads((Path(__file__).parents[2] / "cases" / f"{NAME}.json").read_text())
SIMULATION = LiouvilleSimulation([Molecule.fromisotopes(["1H"], [a]) for a in DATA["a"]])
RECOMBINATION, ESCAPE = 1e9 * DATA["k_rec"], 1e9 * DATA["k_esc"]
TIMES, FIELDS = 1e-9 * np.array(DATA["times"]), np.array(DATA["fields"])
AT_1_MT = DATA["triplet"][1] if "triplet" in DATA else DATA["triplet_at_1_mT"]


def decay() -> list[object]:
    return [kinetics.Haberkorn(RECOMBINATION, State.SINGLET), kinetics.HaberkornFree(ESCAPE)]


def damping() -> list[object]:
    kinds = {"k_std": relaxation.SingletTripletDephasing, "k_rf": relaxation.RandomFields}
    return [kind(1e9 * DATA[key]) for key, kind in kinds.items() if key in DATA]


def dense(matrix: object) -> np.ndarray:
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def liouvillians() -> tuple[np.ndarray, np.ndarray]:
    """With no field, and that of 1 mT."""
    still = SIMULATION.total_hamiltonian(B0=0, D=0, J=0)
    SIMULATION.apply_liouville_hamiltonian_modifiers(still, decay() + damping())
    return dense(still), dense(SIMULATION.convert(SIMULATION.zeeman_hamiltonian(1.0)))


def curves() -> float:
    """By its own routine, whose yields are sums over these times and not good to 1e-6."""
    states = State.TRIPLET, State.TRIPLET
    result = experiments.mary(SIMULATION, *states, TIMES, FIELDS, 0, 0, decay(), damping())
    return float(abs(result["time_evolutions"][2] - AT_1_MT).max())


def dense_curves() -> float:
    """By its `time_evolution` of a dense Liouvillian at each field."""
    still, zeeman = liouvillians()
    rhos = [SIMULATION.time_evolution(State.TRIPLET, TIMES, still + x * zeeman) for x in FIELDS]
    triplet = SIMULATION.product_probability(State.TRIPLET, np.array(rhos))
    return float(abs(triplet[2] - AT_1_MT).max())


def yields() -> float:
    """By a linear solve with its Liouvillian at each field."""
    still, zeeman = liouvillians()
    singlet, triplet = (
        dense(SIMULATION.projection_operator(x)) for x in (State.SINGLET, State.TRIPLET)
    )
    start = -triplet.ravel() / triplet.trace()
    totals = [np.linalg.solve(still + field * zeeman, start) for field in FIELDS]
    return float(abs(RECOMBINATION * (totals @ singlet.T.ravel()) - DATA["singlet_yield"]).max())


def timed(work: Callable[[], float]) -> dict[str, float]:
    seconds = []
    for _ in range(5):
        began, error = time.perf_counter(), work()
        seconds.append(time.perf_counter() - began)
    return {"error": error, "seconds": min(seconds)}


ROUTES = curves, yields, *[dense_curves] * (NAME != "mary")
print(json.dumps({work.__name__: timed(work) for work in ROUTES}))
