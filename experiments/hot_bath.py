"""A radical pair with 18 unpolarised nuclei: the plain trace against the hierarchy."""

import time
import warnings

from common import band, case, error, flavin_tryptophan, legend, panels, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
warnings.simplefilter("ignore", sq.AccuracyWarning)  # the errors are measured here
model, singlet, ops = flavin_tryptophan()
data = case("flavin_tryptophan")
data |= {key: data[key][: 3 if args.small else 101 : 2] for key in ("times", "singlet")}
methods = [sq.DirectMPS(24, dt=2), sq.HierarchyMPS(8, dt=1)]
if args.small:
    methods = [sq.DirectMPS(4, dt=2), sq.HierarchyMPS(4, dt=1, level_weight=0.5)]
ntraj = 64 if args.small else 256

figure, ax = panels(1, 7)
numbers = {}
for method in methods:
    problem, options = (model, singlet, data["times"], ops), {"seed": 1, "device": args.device}
    chosen = sq.solve(*problem, method=method, ntraj=2, **options).method
    began = time.process_time()
    result = sq.solve(*problem, method=chosen, ntraj=ntraj, **options)
    numbers[repr(method)] = {
        "ntraj": ntraj,
        "error": error(result, data),
        "stderr": result.stderr["singlet"].max(),
        "cpu_seconds": time.process_time() - began,
    }
    band(ax, result, "singlet", label=f"{method}, {ntraj} trajectories")
print(numbers)
ax.plot(data["times"], data["singlet"], "k--", lw=1, label="dense reference")
ax.set(xlabel="time (ns)", ylabel="singlet probability")
legend(ax, "± 2 standard errors", 1)
save(args.out, numbers, figure)
