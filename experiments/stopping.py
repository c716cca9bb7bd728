"""The bias from stopping when the error looks small, where rare trajectories carry the mean."""

import numpy as np
from common import parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
tol, seeds, Z = 0.05, 2 if args.small else 400, sq.sigmaz()
model = sq.Model(0 * Z, [Z, 0, 0], sq.SpinBath([0.5], 0, j=3))
# ⟨σz⟩ stays 0.9, and one trajectory in 20 ends at −1.
problem = model, np.sqrt([0.95, 0.05]), [0, 1.5], [Z]
options = {"method": sq.Dephasing(readout="nonlinear", dt=0.25), "tol": tol, "device": args.device}
errors = (
    np.array([sq.solve(*problem, seed=k, **options).expect[0][-1] - 0.9 for k in range(seeds)])
    / tol
)
numbers = {
    "bias / tol": errors.mean(),
    "its stderr": errors.std() / np.sqrt(seeds),
    "within tol": np.mean(abs(errors) <= 1),
}
print(numbers)
save(args.out, numbers)
