"""A flavin and a tryptophan radical with all their nuclei, for 1 µs in the Earth's field."""

import time
import warnings

import numpy as np
from common import case, legend, panels, parser, save

import spinqsd_tn as sq
from spinqsd_tn.systems import Nucleus, RadicalPair, read_nuclei

flags = parser(__doc__)
flags.add_argument(
    "molecules",
    nargs="*",
    help="RadicalPy's flavin_anion.json and tryptophan_cation.json (default: 7 nuclei of each)",
)
flags.add_argument("--tol", type=float, default=0.01)
args = flags.parse_args()
warnings.simplefilter("ignore", sq.AccuracyWarning)  # the figure shows the errors

radicals = [read_nuclei(path) for path in args.molecules] or [
    [Nucleus(isotope, (A, "mT")) for isotope, A in case("compass14")[name].values()]
    for name in ("flavin", "tryptophan")
]
DIPOLAR = [  # with the exchange, from Hino et al., J. Chem. Phys. 164, 084101
    [0.041179, 0.441251, -0.173855],
    [0.441251, -0.289439, 0.250787],
    [-0.173855, 0.250787, 0.248259],
]
pair = RadicalPair(
    *(nuclei[: 5 if args.small else None] for nuclei in radicals),
    field="50 uT",
    exchange="0.225177 mT",
    dipolar=(DIPOLAR, "mT"),
    time_unit="ns",
)
times = np.linspace(0, 100, 11) if args.small else np.linspace(0, 1000, 101)
problem = pair.model, pair.singlet, times, [pair.e_ops["singlet"]]
call = {"seed": 1, "dtype": "complex64", "device": args.device}

began = time.perf_counter()
result = sq.solve(*problem, method=sq.Semiclassical(), tol=0.05 if args.small else args.tol, **call)
seconds, (singlet,), (error,) = time.perf_counter() - began, result.expect, result.error
print(f"{result.method}: an error of {error.max():.2g} after {seconds:.0f} s")

figure, axes = panels(1, 7)
numbers = {"singlet": singlet, "error": error, "seconds": seconds, "smaller": {}}
for core, ntraj in (0, 16_000), (4, 4000), (7, 1000):
    method = sq.Semiclassical(core, dt=2)
    rough = sq.solve(*problem, method=method, ntraj=128 if args.small else ntraj, **call).expect[0]
    axes.plot(times, numbers["smaller"].setdefault(core, rough), lw=1, label=core)
axes.plot(times, singlet, "k", label=f"{result.method.quantum_spins}, chosen by tol")
axes.fill_between(times, singlet - error, singlet + error, color="k", alpha=0.15, lw=0)
axes.set(xlabel="time (ns)", ylabel="singlet probability", ylim=(0.26, 0.35))
legend(axes, f"quantum nuclei, of {len(pair.model.bath)}", 4)
save(args.out, numbers, figure)
