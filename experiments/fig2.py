"""The paper's Fig. 2: a qubit among 60 spins, by the MPS hierarchy and at second order."""

from common import PAULI, band, case, error, golden, legend, panels, parser, save

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("--ntraj", type=int, default=2000, help="as in the paper")
args = flags.parse_args()
data = case("golden60")
times, ntraj = (data["times"][:6], 8) if args.small else (data["times"], args.ntraj)

methods = {"order 2": sq.Hierarchy(order=2, dt=0.2), "MPS hierarchy": sq.HierarchyMPS(6, dt=0.1)}
study = sq.compare(
    golden(60),
    [1, 0],
    times,
    PAULI,
    methods=methods.values(),
    ntraj=ntraj,
    seed=1,
    device=args.device,
)
print(study)

figure, axes = panels(3, 4)
for ax, key in zip(axes, PAULI, strict=True):
    for name, result in zip(methods, study.results, strict=True):
        band(ax, result, key, label=name)
    ax.plot(times, data[key][: len(times)], "k--", lw=1, label="reference")
    ax.set(xlabel="time εt", ylabel=f"⟨σ{key}⟩")
legend(axes[1], f"{ntraj} trajectories, ± 2 standard errors", 3)
numbers = {
    name: {"error": error(r, data), "error_beyond_4_stderr": error(r, data, 4), "expect": r.expect}
    for name, r in zip(methods, study.results, strict=True)
}
save(args.out, {"times": times, "ntraj": ntraj, **numbers}, figure)
