"""Times QuTiP's HEOM on the spin-boson job that `against_peers.py` sends as JSON.

HEOM needs the bath's correlation function C(t) as a sum of exponentials. They are fitted here, to
the integral of C, since the system feels the slow tail of C more than its narrow peak.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from common import Array, require, restart_on_one_thread
from scipy.special import psi

restart_on_one_thread()
qutip = require("qutip")
heom = require("qutip.solver.heom")
FIT_POINTS = 200


def integrated_correlation(job: dict[str, Any], t: Array) -> Array:
    """∫₀ᵗ C for J(ω) = (π/2) α ω exp(−ω/ω_c), in closed form."""
    cutoff, temperature = job["cutoff"], job["temperature"]
    vacuum = cutoff**2 * t / (1 + 1j * cutoff * t)
    thermal = 2 * temperature * psi(1 + temperature * (1 / cutoff + 1j * t)).imag
    return job["alpha"] / 2 * (vacuum + thermal)


def exponentials(job: dict[str, Any]) -> tuple[Array, Array, Array]:
    """The rates, by ESPRIT, and their weights in Re C and in Im C.

    The two parts share their rates, so each rate costs the hierarchy only one index.
    """
    t, step = np.linspace(0, job["times"][-1], FIT_POINTS, retstep=True)
    integral = integrated_correlation(job, t)
    parts = np.array([integral.real, integral.imag])
    windows = np.lib.stride_tricks.sliding_window_view(parts, FIT_POINTS // 2, axis=1)
    windows = np.diff(windows, axis=1).reshape(-1, FIT_POINTS // 2).cumsum(1)
    windows -= windows.mean(1, keepdims=True)  # the constant of integration is no exponential
    span = np.diff(np.linalg.svd(windows, full_matrices=False)[2][: job["exponentials"]]).T
    rates = -np.log(np.linalg.eigvals(np.linalg.lstsq(span[:-1], span[1:])[0]) + 0j) / step
    real, imaginary = np.linalg.lstsq(-np.expm1(-np.outer(t, rates)) / rates, parts.T)[0].T
    return rates, real, imaginary


def curve(job: dict[str, Any]) -> Array:
    """⟨σz⟩ under H = σx/2, from the upper state."""
    rates, real, imaginary = exponentials(job)
    bath = heom.BosonicBath(qutip.sigmaz(), real, rates, imaginary, rates)
    options = {"rtol": job["rtol"], "atol": job["rtol"] / 100, "progress_bar": False}
    solver = heom.HEOMSolver(qutip.sigmax() / 2, bath, job["depth"], options=options)
    return solver.run(qutip.fock_dm(2, 0), job["times"], e_ops=[qutip.sigmaz()]).expect[0].real


job, seconds = json.load(sys.stdin), []
for _ in range(job["repeats"]):
    began, values = time.process_time(), curve(job)
    seconds.append(time.process_time() - began)
report = {"program": f"QuTiP {qutip.__version__}, HEOM", "seconds": min(seconds)}
print(json.dumps(report | {"curve": values.tolist()}))
