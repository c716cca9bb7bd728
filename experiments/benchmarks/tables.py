"""The rows of each table of `docs/performance.md`: a problem, and the keywords of `solve`."""

from typing import Any

import spinqsd_tn as sq


class Row:
    def __init__(
        self, problem: str, method: Any = None, kernels: str = "auto", **keywords: Any
    ) -> None:
        self.problem, self.call = problem, {"method": method, **keywords}
        words = [repr(method)] if method else []
        words += [f"{key}={value!r}" for key, value in keywords.items()]
        self.kernels = kernels
        words += [f"SPINQSD_KERNELS={kernels}"] if kernels != "auto" else []
        self.text = ", ".join(words)
        self.name = f"{problem}: {self.text}"


def hierarchy(bond: int, dt: float, level_weight: float = 0.2, **settings: Any) -> sq.HierarchyMPS:
    """With every setting that a search would check, so that `solve` makes one run."""
    return sq.HierarchyMPS(bond, dt=dt, level_weight=level_weight, **settings)


def levels(**settings: Any) -> sq.Multilevel:
    pair = [hierarchy(4, 0.5, **settings), hierarchy(8, 0.25, **settings)]
    return sq.Multilevel(pair, shares=[1, 0.1], readout="controlled")


SINGLE = {"dtype": "complex64"}

# The bonds and steps of "by hand" were tuned against each problem's reference.
TABLES = {
    "by hand": [
        Row("golden60", sq.DirectMPS(10, integrator="tebd", dt=0.55, interpolate=True)),
        Row("golden60", sq.DirectMPS(12, dt=0.45, interpolate=True)),
        Row("golden60", sq.DirectMPS(12, dt=0.45, interpolate=True), **SINGLE),
        Row("warm10", sq.DirectMPS(24, thermal="purify", dt=0.5)),
        Row("box100", sq.DirectMPS(32, thermal="purify", dt=1.25, interpolate=True)),
        Row("box100", sq.DirectMPS(32, thermal="purify", dt=1.25, interpolate=True), **SINGLE),
        Row("flavin_tryptophan, by a spline", sq.DirectMPS(20, dt=4, taylor_order=4), ntraj=256),
    ],
    "tol": [
        Row("ohmic100", tol=1e-3),
        Row("golden60", tol=1e-3),
        Row("warm10", tol=1e-3),
        Row("warm10", sq.DirectMPS(thermal="purify"), tol=1e-3),
        Row("golden60 to t = 5", sq.HierarchyMPS(readout="controlled"), tol=0.01),
    ],
    "timeouts": [
        Row("box100", sq.DirectMPS(), tol=0.01, timeout=2),
        Row("box100", sq.DirectMPS(), tol=0.01, timeout=8),
    ],
    "checks": [
        Row("golden60", sq.DirectMPS()),
        Row("warm10", sq.DirectMPS(thermal="purify")),
        Row("golden60 to t = 5", sq.HierarchyMPS(), ntraj=1000),
    ],
    "exact": [
        Row("box100", sq.Exact()),
        Row("cold16", sq.Exact()),
        Row("driven14", sq.Exact(dt=0.1)),
        Row("decay6", sq.Exact(dt=0.1)),
    ],
    "hot baths": [
        Row("toy60", tol=0.005),
        Row("flavin_tryptophan", tol=0.01),
        Row("central999", tol=0.01),
        Row("central49", sq.SpinGroups(4), ntraj=128),
    ],
    "yields": [
        Row("compass14", tol=1e-6),
        Row("compass14 at 3 T and 100 µs", tol=1e-6),
        Row("relaxing, 5 nuclei", tol=1e-6),
        Row("relaxing, 2 nuclei and radio", tol=1e-6),
        Row("mary", tol=1e-6),
        Row("mary, yields alone", tol=1e-6),
        Row("mary_relaxation", tol=1e-6),
        Row("mary_relaxation, yields alone", tol=1e-6),
    ],
    "echoes": [
        Row("nv_echo, order 2", sq.Clusters(2, links=438)),
        Row("nv_echo, order 3", sq.Clusters(3, links=438)),
        Row("300 nuclei, Hahn", sq.Dephasing()),
        Row("300 nuclei, CPMG-16", sq.Dephasing()),
        Row("5 nuclei, CPMG-16", sq.Exact()),
        Row("NV centre, default terms", tol=0.01),
    ],
    "hierarchy means": [
        Row("golden60", hierarchy(5, 0.2), ntraj=320),
        Row("golden60", hierarchy(5, 0.2, 0.5, readout="conditional"), ntraj=320),
        Row("golden60", hierarchy(8, 0.2, 0.85, readout="conditional"), ntraj=320),
        Row("golden60", hierarchy(5, 0.2, 0.5, readout="controlled"), ntraj=320),
        Row("driven100", sq.DirectMPS(32, dt=0.5, spins_per_site=2), **SINGLE),
        Row("driven100", levels(), ntraj=4096, **SINGLE),
    ],
    "trajectories": [
        *(Row("golden60 to t = 10", hierarchy(bond, 0.05), ntraj=32) for bond in (4, 8, 16)),
        Row("golden60 to t = 10", hierarchy(16, 0.05), ntraj=32, **SINGLE),
        *(
            Row("golden60 to t = 10", hierarchy(bond, 0.05, integrator="tdvp"), ntraj=32)
            for bond in (4, 8)
        ),
        Row("golden60 to t = 10", sq.DirectMPS(8, dt=0.05, readout="nonlinear"), ntraj=32),
        Row("golden60 to t = 10", sq.Hierarchy(2, dt=0.05), ntraj=32),
        Row("golden60 to t = 10", sq.MemoryKernel(dt=0.05), ntraj=32),
        Row("1000 cold spins to t = 5", hierarchy(4, 0.125), ntraj=8),
        Row("1000 cold spins to t = 5", sq.Hierarchy(2, dt=0.25), ntraj=8),
        Row("200 hot spins to t = 1.2", hierarchy(8, 0.05), ntraj=16),
        *(
            Row(
                "200 hot spins to t = 1.2",
                sq.DirectMPS(bond, integrator="tebd", dt=0.05, readout="nonlinear"),
                ntraj=16,
            )
            for bond in (8, 16)
        ),
    ],
    "jumps": [
        Row("decay6", hierarchy(8, 0.25, 0.5, readout="conditional"), ntraj=2048),
        Row("decay6", sq.DirectMPS(8, thermal="sample", dt=0.25), ntraj=2048),
        Row("decay6", sq.Hierarchy(3, dt=0.25), ntraj=2048),
        Row("decay6", sq.Exact(typical=True, dt=0.25), ntraj=2048),
    ],
    "scaling": [
        Row("60 spins, 20 steps", hierarchy(4, 0.1), ntraj=256),
        Row("600 spins, 20 steps", hierarchy(4, 0.1), ntraj=256),
        Row("60 spins, 200 steps", hierarchy(4, 0.1), ntraj=256),
        Row("60 spins, 20 steps", hierarchy(4, 0.1), ntraj=2560),
        Row("60 spins, 20 steps", hierarchy(4, 0.1), ntraj=256, batch_size=1),
    ],
    "kernels": [
        Row("60 spins, 20 steps", hierarchy(bond, 0.1, integrator=integrator), kernels, ntraj=128)
        for bond, integrator in [(4, "tebd"), (8, "tebd"), (4, "tdvp")]
        for kernels in ("auto", "torch")
    ],
    "merged": [
        Row("cold2000", sq.DirectMPS(groups=2000), tol=1e-3),
        Row("cold2000", tol=1e-3),
        Row("cold2000", tol=2e-4),
        Row("a million spins", tol=1e-3),
        Row("warm2000", tol=3e-5),
        Row("driven_million", levels(groups=38, max_level=2), ntraj=4096, **SINGLE),
        Row("a spin of j = 1000", hierarchy(4, 0.02, max_level=8), ntraj=8),
    ],
    "large": [
        Row("2000 spins, 20 steps", hierarchy(4, 0.1), ntraj=4),
        Row("10,000 polarised spins", sq.DirectMPS(4, dt=5e-5)),
        Row("a system of 32 levels", sq.DirectMPS(16, dt=0.1)),
        Row("a revival of 100,000 spins", sq.Dephasing()),
    ],
}
