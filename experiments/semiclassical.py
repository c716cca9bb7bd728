"""`Semiclassical` against exact answers: how often its error holds, and what it gains."""

import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
from common import case, central, parser, save, table
from models.hot_baths import TIMES, hot_bath

import spinqsd_tn as sq
from spinqsd_tn.methods.semiclassical import method as module
from spinqsd_tn.systems import Nucleus, RadicalPair

flags = parser(__doc__)
flags.add_argument("parts", nargs="*", default=["errors", "central", "cryptochrome"])
flags.add_argument("--first", type=int, default=1000, help="the first bath's seed")
flags.add_argument("--baths", type=int, default=100)
flags.add_argument("--half", action="store_true", help="miniatures with half the classical spins")
args = flags.parse_args()
CALL = {"seed": 1, "dtype": "complex64", "device": args.device}
warnings.simplefilter("ignore", sq.AccuracyWarning)
if args.half:  # as in a large bath. Otherwise the miniature of a small one is nearly that bath
    whole = module.miniature
    module.miniature = lambda core, states: whole(
        core, min(states, 2 ** (len(core.classical) // 2))
    )


def timed(*problem: object, **call: object) -> tuple[sq.Result, float]:
    began = time.process_time()
    return sq.solve(*problem, **CALL | call), time.process_time() - began


def errors() -> list[dict]:
    rows = []
    for seed in range(args.first, args.first + (2 if args.small else args.baths)):
        model, state, e_ops = hot_bath(seed, *((10, 10) if args.small else ()))
        problem, path = (model, state, TIMES, e_ops), args.out / f"hot_bath{seed}.npy"
        if not path.exists():  # its noise is below 1e-3
            ntraj = max(int(2**18.5 / np.prod(model.bath.two_j + 1.0)), 2)
            args.out.mkdir(parents=True, exist_ok=True)
            np.save(path, timed(*problem, method=sq.Exact(typical=True), ntraj=ntraj)[0].expect)
        core = 2 * (seed % 5)
        result = timed(*problem, method=sq.Semiclassical(core), tol=0.01, seed=seed)[0]
        rows.append((core, abs(result.expect - np.load(path)).max(), np.max(result.error)))
    cores, true, stated = np.transpose(rows)
    return [
        {
            "core": name,
            "baths": int(chosen.sum()),
            "covered": int((true <= stated)[chosen].sum()),
            "median error": np.median(true[chosen]),
            "largest": true[chosen].max(),
            "median stated/true": np.median((stated / true)[chosen]),
            "least": (stated / true)[chosen].min(),
        }
        for name, chosen in [*((int(k), cores == k) for k in np.unique(cores)), ("any", cores >= 0)]
    ]


def central_spins() -> list[dict]:
    """With their tensors made unequal by 1 %."""
    rows = []
    for count in (49,) if args.small else (49, 999):
        data, model = case(f"central{count}"), central(count)
        noise = 0.01 * np.random.default_rng(0).normal(size=(count, 3, 3))
        A = model.bath.coupling + model.bath.coupling[:, :1, :1] * noise
        model = sq.Model(model.H, model.L, sq.SpinBath.from_tensors(A, [0, 0, 0], beta=0))
        problem = model, [1, 0], data["times"], [sq.sigmaz()]
        method, ntraj = sq.Semiclassical(0 if args.small else None), 4000 if args.small else 40_000
        result, seconds = timed(*problem, method=method, ntraj=ntraj)
        error, stated = abs(result.expect[0] - data["z"]).max(), np.max(result.error)
        numbers = {"error": error, "stated": stated, "seconds": seconds}
        rows.append({"spins": count, "method": result.method, **numbers})
    return rows


def cryptochrome() -> list[dict]:
    """The singlet yield at 150 ns, with the field along z."""
    study = tomllib.loads((Path(__file__).parent / "studies/cryptochrome21.toml").read_text())
    terms = {k: x if isinstance(x, str) else tuple(x) for k, x in study["radical_pair"].items()}
    radicals = [
        [
            Nucleus(x["isotope"], A if isinstance(A := x["hyperfine"], str) else tuple(A))
            for x in terms.pop(name)[: 4 if args.small else None]
            for _ in range(x.get("count", 1))
        ]
        for name in ("first", "second")
    ]
    pair, rows = RadicalPair(*radicals, time_unit="ns", **terms), []
    problem = pair.model, pair.singlet, [0, 150], [pair.e_ops["singlet_yield"]]
    for method in sq.Semiclassical(), sq.Exact(typical=True):
        result, seconds = timed(*problem, method=method, tol=0.02 if args.small else 0.003)
        numbers = {"yield": result.expect[0][-1], "stated": result.error[0][-1], "seconds": seconds}
        rows.append({"method": result.method, **numbers})
    return rows


tables = {}
for part in args.parts:
    rows = {"errors": errors, "central": central_spins, "cryptochrome": cryptochrome}[part]()
    tables[part] = [x | {"method": repr(x["method"])} if "method" in x else x for x in rows]
    print(table(tables[part]), end="\n\n", flush=True)
save(args.out, tables)
