"""Linear against nonlinear sampling: a few rare trajectories carry the linear mean."""

import numpy as np
from common import PAULI, band, golden, legend, panels, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
times, ntraj = (np.linspace(0, 1, 3), 16) if args.small else (np.linspace(0, 20, 51), 1000)
problem = golden(10, strength=4), [1, 0], times, PAULI
options = {"ntraj": ntraj, "seed": 1, "keep_runs": True, "device": args.device}
exact = sq.solve(*problem, method=sq.Exact(), device=args.device).expect["z"]

figure, (means, shares) = panels(2)
numbers = {}
for readout in ("linear", "nonlinear"):
    result = sq.solve(*problem, method=sq.Exact(readout=readout), **options)
    weights = np.trace(result.runs_states, axis1=2, axis2=3).real
    effective = weights.sum(0) ** 2 / (weights**2).sum(0)
    numbers[readout] = {
        "error": abs(result.expect["z"] - exact),
        "stderr": result.stderr["z"],
        "effective": effective,
    }
    band(means, result, "z", label=readout)
    shares.semilogy(times, effective, label=readout)
means.plot(times, exact, "k--", lw=1, label="trace")
means.set(xlabel="time εt", ylabel="⟨σz⟩")
shares.set(xlabel="time εt", ylabel="effective number of trajectories")
legend(means, "± 2 standard errors (the linear ones read low)", 3)
legend(shares)
save(args.out, numbers, figure)
