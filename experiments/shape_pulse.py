"""A pulse of 100 knots that flips a qubit among 60 spins better than a square π pulse does."""

from typing import Any

import numpy as np
import torch
from common import golden, legend, panels, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
BATH, LIMIT = golden(4 if args.small else 60).bath, 8.0  # on the Rabi frequency
KNOTS = np.linspace(0, 1.5, 12 if args.small else 100)
FLIPPED = {"flipped": np.diag([0, 1])}


def solved(waveform: tuple[Any, Any], tlist: Any, **keywords: Any) -> sq.Result:
    model = sq.Model([[sq.sigmax() / 2, waveform]], [sq.sigmaz(), 0, 0], BATH)
    return sq.solve(model, [1, 0], tlist, FLIPPED, device=args.device, **keywords)


def closure() -> torch.Tensor:
    optimiser.zero_grad()
    result = solved((KNOTS, LIMIT * angles.sin()), KNOTS[[0, -1]], method=sq.DirectMPS(6, dt=0.05))
    (loss := 1 - result.expect["flipped"][-1]).backward()
    return loss


# With no bath, any pulse of area π is perfect. The shortest gives the bath the least time.
square = [0, np.pi / LIMIT, np.pi / LIMIT], [LIMIT, LIMIT, 0]
slow = np.full(len(KNOTS), np.pi / KNOTS[-1])
angles = torch.tensor(np.arcsin(slow / LIMIT), requires_grad=True)
optimiser = torch.optim.LBFGS(
    [angles], max_iter=12 if args.small else 40, line_search_fn="strong_wolfe"
)
optimiser.step(closure)
pulses = {"square": square, "optimised": (KNOTS, LIMIT * angles.detach().sin().numpy())}

figure, (left, right) = panels(2)
times, numbers = np.linspace(0, KNOTS[-1], 31), {}
for name, waveform in pulses.items():
    mps = solved(waveform, times, method=sq.DirectMPS(), tol=3e-5)
    hierarchy = sq.HierarchyMPS(6, dt=0.02, level_weight=0.5, readout="conditional")
    other = solved(waveform, times[::3], method=hierarchy, ntraj=128 if args.small else 512, seed=1)
    (line,) = left.plot(
        fine := np.linspace(0, times[-1], 601), np.interp(fine, *waveform), label=name
    )
    right.plot(times, 1 - mps.expect["flipped"], color=line.get_color())
    left_over, bars = 1 - other.expect["flipped"], 2 * other.stderr["flipped"]
    right.errorbar(other.times, left_over, bars, fmt="o", ms=4, color=line.get_color())
    numbers[name] = {
        "mps": 1 - mps.expect["flipped"][-1],
        "hierarchy": left_over[-1],
        "stderr": other.stderr["flipped"][-1],
    }
left.set(xlabel="time", ylabel="Rabi frequency")
right.set(xlabel="time", ylabel="not flipped (lines: DirectMPS, dots: hierarchy)", yscale="log")
legend(left)
print(numbers)
save(args.out, numbers, figure)
