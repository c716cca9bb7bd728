"""Times PyCCE on the echo that `against_peers.py` sends as JSON, and prints its curve."""

import json
import sys
import time

import numpy as np
import pycce


def echo(job: dict) -> np.ndarray:
    hyperfine = np.zeros((len(job["positions"]), 3, 3))
    hyperfine[:, 2] = job["hyperfine"]
    bath = pycce.BathArray(ca=np.array(job["positions"]), sn="13C", hyperfines=hyperfine)
    bath["13C"].gyro = job["gamma"]
    simulator = pycce.Simulator(
        1, alpha=[0, 1, 0], beta=[0, 0, 1], bath=bath, r_bath=1000, r_dipole=8, order=job["order"]
    )
    call = {"magnetic_field": job["field"], "pulses": job["pulses"], "as_delay": False}
    return np.asarray(simulator.compute(np.array(job["times"]), method="cce", **call))


job, seconds = json.load(sys.stdin), []
for _ in range(4):  # the first compiles
    began, curve = time.perf_counter(), echo(job)
    seconds.append(time.perf_counter() - began)
print(json.dumps({"seconds": min(seconds), "echo": [curve.real.tolist(), curve.imag.tolist()]}))
