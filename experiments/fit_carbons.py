"""Three ¹³C hyperfine tensors, recovered with error bars from noisy CPMG curves."""

import numpy as np
import torch
from common import legend, panels, parser, save

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Nucleus

args = parser(__doc__).parse_args()
rng = np.random.default_rng(1)

# In kHz: xx, yy, zz, xy, xz and yz of each symmetric tensor.
TRUE = np.array(
    [[310, 140, 220, 85, -60, 40], [-90, 120, 45, 70, 55, -80], [30, -65, 110, -45, 90, 35.0]]
)
ENTRIES = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
# A curve sees only A·B, so the field takes several directions.
AXES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]])
FIELDS = 400 * AXES / np.linalg.norm(AXES, axis=1, keepdims=True)
DURATIONS, NOISE = np.linspace(0, 60, 121), 0.03
# Long durations fix the tensors best, but have many false minima, so they join the fit last.
STAGES = 30, 60, 121
if args.small:
    TRUE, DURATIONS, STAGES = TRUE[:1], DURATIONS[:41], (41,)


def curves(entries: torch.Tensor, count: int = len(DURATIONS)) -> torch.Tensor:
    """The coherence after four π pulses in each field, at so many of the durations."""
    nuclei = [Nucleus("13C", (row[torch.tensor(ENTRIES)], "kHz")) for row in entries]
    rows = []
    for field in FIELDS:
        qubit = CentralSpin(nuclei, field=(field, "G"), mediated=False)
        problem = qubit.cpmg(4), qubit.state, DURATIONS[:count], [qubit.e_ops["coherence"]]
        rows.append(sq.solve(*problem, method=sq.Dephasing(), device=args.device).expect[0])
    return torch.stack([torch.as_tensor(row) for row in rows])


def chi_squared(entries: torch.Tensor, count: int = len(DURATIONS)) -> torch.Tensor:
    return ((curves(entries, count) - data[:, :count]) / NOISE).square().sum()


def gradient(entries: torch.Tensor) -> torch.Tensor:
    entries = entries.detach().requires_grad_()
    return torch.autograd.grad(chi_squared(entries), entries)[0].flatten()


def fit(entries: torch.Tensor, count: int) -> None:
    optimiser = torch.optim.LBFGS(
        [entries], max_iter=40, tolerance_change=1e-3, line_search_fn="strong_wolfe"
    )

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        (loss := chi_squared(entries, count)).backward()
        return loss

    optimiser.step(closure)


data = curves(torch.tensor(TRUE))
data += torch.tensor(rng.normal(0, NOISE, data.shape))
guess = torch.tensor(TRUE + rng.normal(0, 20, TRUE.shape))
fitted = guess.clone().requires_grad_()
for count in STAGES:
    fit(fitted, count)

# The covariance is twice the inverse of the Hessian of χ², which differences of gradients give.
fitted, at_best = fitted.detach(), gradient(fitted)
steps = 1e-3 * torch.eye(fitted.numel()).view(-1, *fitted.shape)
hessian = torch.stack([gradient(fitted + step) - at_best for step in steps]) / 1e-3
covariance = 4 * torch.linalg.inv(hessian + hessian.T)
errors = covariance.diagonal().sqrt().view(fitted.shape)

figure, (left, right) = panels(2)
left.plot(DURATIONS, data[2], ".", color="gray", ms=3, label="data")
left.plot(DURATIONS, curves(guess)[2], lw=0.8, label="first guess")
left.plot(DURATIONS, curves(fitted)[2], label="fit")
left.set(xlabel="duration of the sequence (µs)", ylabel="coherence, with the field along z")
legend(left, columns=3)
for k, (gaps, bars) in enumerate(zip(fitted.numpy() - TRUE, errors, strict=True)):
    right.errorbar(np.arange(6) + 0.15 * (k - 1), gaps, bars, fmt="o", label=f"nucleus {k + 1}")
right.axhline(0, color="black", lw=0.8)
right.set_xticks(range(6), ["xx", "yy", "zz", "xy", "xz", "yz"])
right.set(xlabel="entry of the tensor", ylabel="fitted less true value (kHz)")
legend(right, columns=3)
numbers = {"true": TRUE, "guess": guess, "fitted": fitted, "errors": errors}
numbers |= {"chi_squared": float(chi_squared(fitted)), "points": data.numel()}
numbers["chi_squared_of_truth"] = float(chi_squared(torch.tensor(TRUE)))
print({name: x for name, x in numbers.items() if np.isscalar(x)})
save(args.out, numbers, figure)
