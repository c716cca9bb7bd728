"""Run the study files in `studies/` through the command, and draw each."""

import shutil
from pathlib import Path

import numpy as np
import xarray
from common import case, parser
from matplotlib.figure import Figure

from spinqsd_tn.cli import main

flags = parser(__doc__)
flags.add_argument("names", nargs="*", default=["compass", "cpmg", "flavin_tryptophan"])
args = flags.parse_args()
SMALL = {"points = 13": "points = 2", "points = 321": "points = 3", "ntraj = 256": "ntraj = 2"}
SMALL |= {'"100 ns"': '"4 ns"', '"14000 ns"': '"100 ns"', "points = 51": "points = 3"}


def beside_the_published_curve(result: str, figure: str) -> None:
    yields = xarray.load_dataset(result).expect.sel(observable="singlet_yield")[:, -1]
    ours, theirs = 100 * (yields / yields.mean() - 1), case("cryptochrome21")["anisotropy_percent"]
    axes = Figure(figsize=(6, 3.5), layout="constrained").subplots()
    axes.plot(ours.theta_degrees, ours, "o-", label="Exact(typical=True)")
    axes.plot(22.5 * np.arange(8), theirs, "s--", label="Hino et al., an MPS at bond 1024")
    axes.set(xlabel="θ (degrees)", ylabel="singlet yield, % from its mean")
    axes.legend()
    axes.figure.savefig(figure, dpi=110)
    print("yields", yields.values.round(5), "less theirs, in %:", (ours.values - theirs).round(2))


shutil.copytree(Path(__file__).parent / "studies", args.out, dirs_exist_ok=True)
for name in args.names:
    study, result, figure = (str(args.out / f"{name}.{kind}") for kind in ("toml", "nc", "png"))
    for old, new in SMALL.items() if args.small else ():
        Path(study).write_text(Path(study).read_text().replace(old, new))
    for command in (
        ["run", study, "-o", result, "--device", args.device],
        ["plot", result, "-o", figure, "--force"],
    ):
        main(command)
    if name == "cryptochrome21":
        beside_the_published_curve(result, figure)
    print(f"Wrote {result} and {figure}")
