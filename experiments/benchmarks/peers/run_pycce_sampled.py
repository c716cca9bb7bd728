"""Times PyCCE's pairs in sampled bath states, on the echo that `mean_fields.py` sends as JSON."""

import json
import sys
import time

import numpy as np
import pycce


def echoes(job: dict, calls: int, states: int) -> list[list[float]]:
    hyperfine = np.zeros((len(job["positions"]), 3, 3))
    hyperfine[:, 2] = job["hyperfine"]
    bath = pycce.BathArray(ca=np.array(job["positions"]), sn="13C", hyperfines=hyperfine)
    bath["13C"].gyro = job["gamma"]
    levels = {"alpha": [0, 1, 0], "beta": [0, 0, 1]}
    simulator = pycce.Simulator(1, bath=bath, r_bath=1e4, r_dipole=job["reach"], order=2, **levels)
    call = {"magnetic_field": job["field"], "pulses": 1, "as_delay": False, "nbstates": states}
    times = np.array(job["times"])
    return [simulator.compute(times, seed=k + 1, **call).real.tolist() for k in range(calls)]


job = json.load(sys.stdin)
echoes(job, 1, 1)  # compiles
began, curves = time.process_time(), echoes(job, job["calls"], job["states"])
print(json.dumps({"seconds": time.process_time() - began, "curves": curves}))
