"""What a step asks of a GPU, counted on the emulated one of the tests: 60 spins, full bonds."""

import sys
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[2]
sys.path[:0] = [str(ROOT / "experiments"), str(ROOT)]
from common import golden, parser, save, usual  # noqa: E402

import spinqsd_tn as sq  # noqa: E402
from tests.emulator import emulated  # noqa: E402

args = parser(__doc__).parse_args()
METHODS = [
    sq.Hierarchy(2),
    sq.HierarchyMPS(8),
    sq.HierarchyMPS(8, readout="conditional"),
    sq.HierarchyMPS(8, readout="conditional", spins_per_site=6),
    sq.HierarchyMPS(8, integrator="tdvp"),
    sq.HierarchyMPS(8, integrator="tdvp", spins_per_site=6),
    sq.DirectMPS(16),
]

numbers = {}
for method in METHODS[: 1 if args.small else None]:
    counts = []
    for steps in 1, 12, 14:  # the first run uploads the constants
        with emulated() as gpu, warnings.catch_warnings(action="ignore"):
            problem = golden(60), [1, 0], [0, 0.1 * steps]
            fixed = usual(method.changed(dt=0.1), *problem)
            sq.solve(*problem, method=fixed, ntraj=2, seed=1, device="cuda")
        counts.append(gpu.counts)
    names = "kernels", "launches", "uploads", "waits"
    numbers[repr(method)] = {name: (counts[2][name] - counts[1][name]) / 2 for name in names}
    print(method, numbers[repr(method)], flush=True)
save(args.out, numbers)
