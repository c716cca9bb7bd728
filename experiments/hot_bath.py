"""A radical pair with 18 unpolarised nuclei: the plain trace against the hierarchy."""

import time
import warnings

from common import band, case, error, flavin_tryptophan, legend, panels, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
warnings.simplefilter("ignore", sq.AccuracyWarning)  # the errors are measured here
model, singlet, ops = flavin_tryptophan()
data = case("flavin_tryptophan")
data |= {key: data[key][: 5 if args.small else 101 : 2] for key in ("times", "singlet")}
runs = [(sq.DirectMPS(24, dt=2), 256), (sq.HierarchyMPS(8, dt=1), 256)]

figure, ax = panels(1, 7)
numbers = {}
for method, ntraj in runs:
    problem, options = (model, singlet, data["times"], ops), {"seed": 1, "device": args.device}
    chosen = sq.solve(*problem, method=method, ntraj=2, **options).method
    ntraj, began = 2 if args.small else ntraj, time.process_time()
    result = sq.solve(*problem, method=chosen, ntraj=ntraj, **options)
    numbers[repr(method)] = {
        "ntraj": ntraj,
        "error": error(result, data),
        "stderr": result.stderr["singlet"].max(),
        "cpu_seconds": time.process_time() - began,
    }
    band(ax, result, "singlet", label=f"{method}, {ntraj} runs")
print(numbers)
ax.plot(data["times"], data["singlet"], "k--", lw=1, label="dense reference")
ax.set(xlabel="time (ns)", ylabel="singlet probability")
legend(ax, "± 2 standard errors", 1)
save(args.out, numbers, figure)
