"""The paper's Fig. 1: pure dephasing in an Ohmic bath, its sampling error, and localisation."""

import numpy as np
from common import PAULI, band, case, legend, ohmic, panels, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
data, model = case("ohmic100"), ohmic(100)
times, ntraj = (data["times"][:4], 64) if args.small else (data["times"], 4096)
problem, trajectories = (model, [1, 1], times, PAULI), sq.Dephasing(readout="nonlinear")
exact = sq.solve(*problem, method=sq.Dephasing(), device=args.device)
sampled = sq.solve(
    *problem, method=trajectories, ntraj=ntraj, seed=1, keep_runs=True, device=args.device
)

counts = 4 ** np.arange(3 if args.small else 5)
means = [sampled.runs_states.reshape(-1, n, *exact.states.shape).mean(1) for n in counts]
distances = [np.linalg.norm(mean - exact.states, axis=(2, 3)).mean() for mean in means]
slope = np.polyfit(np.log(counts), np.log(distances), 1)[0]

figure, (coherence, convergence, singles) = panels(3, 4.4)
band(coherence, sampled, "x", label=f"{ntraj} trajectories, ± 2 stderr")
coherence.plot(times, exact.expect["x"], "k--", lw=1, label="exact")
coherence.plot(times, data["x_gaussian"][: len(times)], ":", label="Gaussian bath")
coherence.set(xlabel="time εt", ylabel="⟨σx⟩")
convergence.loglog(counts, distances, "o", label=f"slope {slope:.2f}")
convergence.loglog(counts, distances[0] / np.sqrt(counts), "k--", lw=1, label="slope −1/2")
convergence.set(xlabel="trajectories", ylabel="Hilbert-Schmidt distance, mean over time")
singles.plot(times, sampled.runs_expect["z"][:30].T, lw=0.8)
singles.set(xlabel="time εt", ylabel="⟨σz⟩ in single trajectories")
legend(coherence, columns=1)
legend(convergence)
numbers = {"x": exact.expect["x"], "counts": counts, "distances": distances, "slope": slope}
save(args.out, numbers, figure)
