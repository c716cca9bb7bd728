"""Times PyCCE on the donor's echo that `clock_echo.py` sends as JSON, and prints its curve."""

import json
import sys
import time

import numpy as np
from common import require, restart_on_one_thread

restart_on_one_thread()
pycce = require("pycce")


def echo(job: dict, count: int) -> np.ndarray:
    """Among the first so many nuclei, in kHz, ms, G and Å."""
    centre = pycce.CenterArray(spin=job["spins"], gyro=job["centre_gamma"])
    centre.imap[0, 1] = np.array(job["centre_hyperfine"])
    centre.alpha, centre.beta = job["transition"]
    bath = pycce.BathArray((count,), center=2)
    bath["N"], bath["xyz"] = "29Si", job["positions"][:count]
    bath["29Si"].gyro = job["gamma"]
    bath.from_center(centre)  # as point dipoles, which the donor's nucleus is
    bath["A"][:, 0] = job["hyperfine"][:count]
    simulator = pycce.Simulator(centre, bath=bath, r_bath=1000, r_dipole=1000, order=job["order"])
    call = {"magnetic_field": job["field"], "pulses": 1, "as_delay": False, **job["keywords"]}
    return np.asarray(simulator.compute(np.array(job["times"]), **call))


job = json.load(sys.stdin)
echo(job, 4)  # compiles
began, curve = time.process_time(), echo(job, len(job["positions"]))
seconds = time.process_time() - began
print(json.dumps({"seconds": seconds, "echo": [curve.real.tolist(), curve.imag.tolist()]}))
