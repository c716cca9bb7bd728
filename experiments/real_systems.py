"""Run the study files in `studies/` through the command, and draw each."""

import shutil
from pathlib import Path

from common import parser

from spinqsd_tn.cli import main

flags = parser(__doc__)
flags.add_argument("names", nargs="*", default=["compass", "cpmg", "flavin_tryptophan"])
args = flags.parse_args()
SMALL = {"points = 13": "points = 2", "points = 321": "points = 3", "ntraj = 256": "ntraj = 2"}
SMALL |= {'"100 ns"': '"4 ns"', '"14000 ns"': '"100 ns"', "points = 51": "points = 3"}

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
    print(f"Wrote {result} and {figure}")
