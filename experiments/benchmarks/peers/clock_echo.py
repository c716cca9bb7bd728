"""Hahn echoes of bismuth in natural silicon, at and beside its clock transition, against PyCCE.

Both programs take every cluster up to the order, and are timed in seconds of one core from the
nuclei to the curve. PyCCE runs with its terms of second order, and with all 20 levels (gCCE).
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Lattice, Nucleus, units

G, TRANSITION = 2.0003, (13, 6)
BISMUTH = Nucleus("209Bi", "1475.4 MHz", quadrupole=0, position=0)
SECOND_ORDER, ALL_LEVELS = {"method": "cce", "second_order": True}, {"method": "gcce"}
CASES = [  # the field in mT, the radius, the longest echo in ms, the order, and PyCCE's keywords
    (79.9, "3 nm", 100, 2, SECOND_ORDER),
    (79.9, "2 nm", 100, 2, SECOND_ORDER),
    (79.9, "2 nm", 100, 2, ALL_LEVELS),
    (85, "3 nm", 20, 2, SECOND_ORDER),
]


def ours(nuclei: list[Nucleus], field: float, times: np.ndarray, order: int) -> np.ndarray:
    centre = {"g": G, "centre_nuclei": [BISMUTH], "transition": TRANSITION}
    donor = CentralSpin(nuclei, field=(field, "mT"), **centre, time_unit="ms")
    result = sq.solve(donor.hahn_echo(), donor.state, times, method=sq.Clusters(order))
    return 2 * result.states[:, 0, 1]


def theirs(python: str, nuclei: list[Nucleus], **job: object) -> tuple[np.ndarray, float]:
    electron = -units.ELECTRON_GAMMA * units.g_tensor(G, "g")[0, 0]
    job |= {
        "spins": [0.5, BISMUTH.j],
        "centre_gamma": [1e-7 * electron, 1e-7 * BISMUTH.gamma],
        "centre_hyperfine": BISMUTH.hyperfine("kHz"),
        "transition": TRANSITION,
        "gamma": 1e-7 * nuclei[0].gamma,
        "positions": [x.position("angstrom") for x in nuclei],
        "hyperfine": [units.g_tensor(G, "g") @ x.hyperfine("kHz") for x in nuclei],
    }
    command = [python, Path(__file__).with_name("run_pycce_donor.py")]
    text = json.dumps(job, default=np.ndarray.tolist)
    done = subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True)
    answer = json.loads(done.stdout.splitlines()[-1])
    return [1, 1j] @ np.array(answer["echo"]), answer["seconds"]


flags = argparse.ArgumentParser(description=__doc__)
flags.add_argument("--peers-python", default=sys.executable, help="a Python that has PyCCE")
python = flags.parse_args().peers_python
torch.set_num_threads(1)
for field, radius, end, order, keywords in CASES:
    nuclei, times = Lattice("silicon", donor="Bi").draw(radius, seed=0), np.linspace(0, end, 51)
    ours(nuclei[:4], field, times, order)  # compiles
    began, curve = time.process_time(), ours(nuclei, field, times, order)
    seconds = time.process_time() - began
    job = {"field": 10 * field, "times": times, "order": order, "keywords": keywords}
    echo, their_seconds = theirs(python, nuclei, **job)
    print(
        f"{field} mT, {len(nuclei)} nuclei, order {order}, {keywords['method']}: the echo falls to "
        f"{abs(curve).min():.3f}, and differs by {abs(curve - echo).max():.1e}. {seconds:.2f} s "
        f"against PyCCE's {their_seconds:.2f} s, {their_seconds / seconds:.1f} times as fast.",
        flush=True,
    )
