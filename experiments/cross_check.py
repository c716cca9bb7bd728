"""The MPS hierarchy against orders 1, 2 and 3, for eight spins 3/2 coupled through σz and σy."""

import numpy as np
from common import PAULI, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
n, end, ntraj, bond = (3, 0.5, 2, 4) if args.small else (8, 4, 16, 24)
bath = sq.SpinBath(np.linspace(0.25, 0.5, n), np.linspace(0.5, 2, n), j=1.5)
model = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0.5 * sq.sigmay(), 0], bath)
settings = {"level_weight": 0.2, "dt": 0.05} if args.small else {}
methods = [
    *(sq.Hierarchy(order=order) for order in (1, 2, 3)),
    *(sq.HierarchyMPS(bond, integrator=integrator, **settings) for integrator in ("tebd", "tdvp")),
    sq.Exact(),
]
times = np.linspace(0, end, 3 if args.small else 41)
study = sq.compare(
    model, [0, 1], times, PAULI, methods=methods, ntraj=ntraj, seed=1, device=args.device
)
print(study)
errors = dict(zip(map(repr, methods), study.trajectory_error, strict=True))
save(args.out, {"trajectory_error": errors, "seconds": study.seconds}, study.plot())
