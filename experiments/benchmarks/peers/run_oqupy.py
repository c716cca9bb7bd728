"""Times OQuPy's TEMPO on the spin-boson job that `against_peers.py` sends as JSON."""

import json
import sys
import time
from typing import Any

import numpy as np
from common import Array, require, restart_on_one_thread, spin_operators
from scipy.interpolate import make_interp_spline

restart_on_one_thread()
oqupy = require("oqupy")


def curve(job: dict[str, Any]) -> Array:
    """⟨σz⟩ under H = σx/2, from the upper state, with the bath's whole memory."""
    x, _, z = spin_operators(0.5)
    step = job["times"][-1] / job["steps"]
    density = oqupy.PowerLawSD(job["alpha"], 1, job["cutoff"], temperature=job["temperature"])
    tempo = oqupy.Tempo(
        oqupy.System(x),
        oqupy.Bath(z, density),  # through σz/2, OQuPy's α is the Kondo parameter
        oqupy.TempoParameters(step, job["epsrel"]),
        np.diag([1.0, 0]),
        start_time=0,
        unique=True,
    )
    dynamics = tempo.compute(job["times"][-1] + step / 2, progress_type="silent")
    return make_interp_spline(*dynamics.expectations(2 * z, real=True), k=5)(job["times"])


job, seconds = json.load(sys.stdin), []
for _ in range(job["repeats"]):
    began, values = time.process_time(), curve(job)
    seconds.append(time.process_time() - began)
report = {"program": f"OQuPy {oqupy.__version__}, TEMPO", "seconds": min(seconds)}
print(json.dumps(report | {"curve": values.tolist()}))
