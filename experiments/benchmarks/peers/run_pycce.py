"""Times PyCCE on the echoes that `echoes.py` sends as JSON, and prints its curves."""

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


found = {}
for name, job in json.load(sys.stdin).items():
    seconds = []
    for _ in range(4):  # the first compiles
        began, curve = time.perf_counter(), echo(job)
        seconds.append(time.perf_counter() - began)
    found[name] = {
        "seconds": np.median(seconds[1:]),
        "echo": [*map(list, (curve.real, curve.imag))],
    }
print(json.dumps(found))
