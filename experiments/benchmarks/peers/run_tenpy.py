"""TeNPy, with its argument checks switched off."""

from dataclasses import dataclass

import chain
import common
import numpy as np

tenpy = common.require("tenpy")


@dataclass(frozen=True, kw_only=True)
class Settings(common.Tdvp):
    def __str__(self) -> str:
        return (
            f"one-site TDVP, bond {self.bond}, step {self.step:g}, Lanczos to {self.tolerance:g}, "
            f"{self.sites} sites"
        )


TUNED = {
    case: Settings(**common.SWEEPS[case], tolerance=tolerance)
    for case, tolerance in (("golden60", 1e-4), ("flavin_tryptophan", 1e-2))
}


def evolve(star: common.Star, settings: Settings, steps: common.Array) -> common.Array:
    """The observables at the start and after each step."""
    tenpy.tools.optimization.set_level("skip_arg_checks")
    left, right = settings.arms(star)
    tensors = chain.first_state(star, left, right, settings.bond)
    sites = [
        tenpy.Site(tenpy.LegCharge.from_trivial(t.shape[1]), sort_charge=False) for t in tensors
    ]
    length = len(sites)

    def array(tensor: common.Array, labels: list[str], signs: list[int]) -> object:
        legs = [
            tenpy.LegCharge.from_trivial(size, qconj=sign)
            for size, sign in zip(tensor.shape, signs, strict=True)
        ]
        return tenpy.Array.from_ndarray(tensor, legs, labels=labels)

    psi = tenpy.MPS(
        sites,
        [array(tensor, ["vL", "p", "vR"], [1, 1, -1]) for tensor in tensors],
        [np.ones(len(tensor)) for tensor in tensors] + [np.ones(1)],
        unit_cell_width=length,
    )
    hamiltonian = tenpy.MPO(
        sites,
        [
            array(w, ["wL", "wR", "p", "p*"], [1, -1, 1, -1])
            for w in chain.operator(star, left, right)
        ],
        IdL=0,
        IdR=-1,
        mps_unit_cell_width=length,
    )
    model = tenpy.MPOModel(tenpy.TrivialLattice(sites), hamiltonian)
    options = {"max_dt": 2 * settings.step, "lanczos_params": {"P_tol": settings.tolerance}}
    engine = tenpy.SingleSiteTDVPEngine(psi, model, options)

    def measure() -> list[float]:
        # Not psi.expectation_value: it trusts singular values from before the sweep ended.
        head = [psi.get_B(i, None).transpose(["vL", "p", "vR"]) for i in range(len(left) + 1)]
        return chain.expectations(star, [tensor.to_ndarray() for tensor in head])

    values = [measure()]
    for step in steps:
        engine.evolve(1, float(step))
        values.append(measure())
    return np.array(values)


if __name__ == "__main__":
    common.main("TeNPy", tenpy.__version__, TUNED, evolve)
