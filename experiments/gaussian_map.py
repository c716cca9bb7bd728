"""When is a spin bath Gaussian? The error of that guess over N, coupling and temperature."""

import numpy as np
from common import golden, legend, panels, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
sizes, strengths = ([2, 3], [0.2]) if args.small else ([2, 4, 8], [0.1, 0.4, 1.6])
times, betas = np.linspace(0, 0.5 if args.small else 4, 9), [np.inf, 1, 0]

figure, axes = panels(len(betas), 4)
numbers = {"N": sizes}
for ax, beta in zip(axes, betas, strict=True):
    for strength in strengths:
        models = (golden(n, strength, beta=beta) for n in sizes)
        studies = [sq.gaussianity(m, [1, 0], times, tol=1e-3, device=args.device) for m in models]
        distances = [study.distance.max() for study in studies]
        errors = [study.distance_error[study.distance.argmax()] for study in studies]
        numbers[f"beta {beta}, strength {strength}"] = {"distance": distances, "error": errors}
        ax.errorbar(sizes, distances, errors, marker="o", capsize=3, label=f"{strength}")
    ax.set(xscale="log", yscale="log", ylim=(2e-5, 0.3), title=f"βε = {beta}", xlabel="spins N")
    ax.minorticks_off()
    ax.set(xticks=sizes, xticklabels=sizes, ylabel=f"largest trace distance, εt ≤ {times[-1]:g}")
legend(axes[1], "largest N g²/ε², with the estimated error", 3)
save(args.out, numbers, figure)
