"""RadicalPy on the case `mary`. Its last line of output is JSON."""

import json
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from radicalpy import experiments, kinetics
from radicalpy.simulation import LiouvilleSimulation, Molecule, State

DATA = json.loads((Path(__file__).parents[2] / "cases" / "mary.json").read_text())
SIMULATION = LiouvilleSimulation([Molecule.fromisotopes(["1H"], [a]) for a in DATA["a"]])
RECOMBINATION, ESCAPE = 1e9 * DATA["k_rec"], 1e9 * DATA["k_esc"]


def decay() -> list[object]:
    return [kinetics.Haberkorn(RECOMBINATION, State.SINGLET), kinetics.HaberkornFree(ESCAPE)]


def curves() -> float:
    """By its own routine, whose yields are sums over these times and not good to 1e-6."""
    times, fields = 1e-9 * np.array(DATA["times"]), np.array(DATA["fields"])
    found = experiments.mary(SIMULATION, State.TRIPLET, State.TRIPLET, times, fields, 0, 0, decay())
    return float(abs(found["time_evolutions"][2] - DATA["triplet_at_1_mT"]).max())


def yields() -> float:
    """By a linear solve with its Liouvillian at each field."""

    def dense(matrix: object) -> np.ndarray:
        return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)

    still = SIMULATION.total_hamiltonian(B0=0, D=0, J=0)
    SIMULATION.apply_liouville_hamiltonian_modifiers(still, decay())
    zeeman = dense(SIMULATION.convert(SIMULATION.zeeman_hamiltonian(1.0)))
    singlet, triplet = (
        dense(SIMULATION.projection_operator(x)) for x in (State.SINGLET, State.TRIPLET)
    )
    start, still = -triplet.ravel() / triplet.trace(), dense(still)
    totals = [np.linalg.solve(still + field * zeeman, start) for field in DATA["fields"]]
    return float(abs(RECOMBINATION * (totals @ singlet.T.ravel()) - DATA["singlet_yield"]).max())


def timed(work: Callable[[], float]) -> dict[str, float]:
    seconds = []
    for _ in range(5):
        began, error = time.perf_counter(), work()
        seconds.append(time.perf_counter() - began)
    return {"error": error, "seconds": float(np.median(seconds))}


print(json.dumps({work.__name__: timed(work) for work in (curves, yields)}))
