"""Measure the benchmarks on a CPU, and write their figures into `docs/performance.md`.

    report.py measure [WORDS]       the rows whose table or name has one of the words, or all
    report.py page                  fill the page's tables from the stored figures
    report.py ratio OLD.json        the stored times over those of an older file

The figures are stored after each row, so the work can be done in parts. Only the public API is
used, so with PYTHONPATH set to another checkout the same script measures that one.
"""

import argparse
import itertools
import json
import multiprocessing
import os
import re
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import largest, table
from problems import PROBLEMS, Means, Trajectories
from tables import TABLES, Row

import spinqsd_tn as sq

Figures = dict[str, Any]
PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
REPEAT_FOR = 1.5  # seconds, for which a call is repeated. Its best time counts
FEWEST_REPEATS = 3  # since the first two calls wait for the system to hand out fresh memory
MOST_REPEATS = 15  # of a call that takes milliseconds
ONCE_FROM = 4  # seconds, beside which a kernel that the warm-up has missed weighs little
FORK = multiprocessing.get_context("fork")
SLOWER = 1.1  # the ratio of times that counts as a loss


@cache
def problem_named(name: str) -> Any:
    return PROBLEMS[name]()


def best_time(work: Callable[[], Any], repeats: int = MOST_REPEATS) -> tuple[Any, float]:
    """The result and the least seconds: of the CPU on one thread, and else by the clock."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    seconds: list[float] = []
    for _ in range(repeats):
        began = clock()
        result = work()
        seconds.append(clock() - began)
        if seconds[0] > ONCE_FROM or (sum(seconds) > REPEAT_FOR and len(seconds) >= FEWEST_REPEATS):
            break
    return result, min(seconds)


def warm_up(row: Row) -> None:
    """Compile the kernels, on the first few times and an eighth of a large ensemble."""
    call = {key: value for key, value in row.call.items() if key != "batch_size"}
    if call.get("ntraj", 0) > 32:
        call["ntraj"] = max(32, call["ntraj"] // 8)
    with patch.dict(os.environ, SPINQSD_KERNELS="compiled"):
        problem_named(row.problem).solve(2, **call)


def chosen(result: sq.Result) -> str:
    """The method that a search ended with, and the settings that decide its cost."""
    method = result.method
    if multilevel := isinstance(method, sq.Multilevel):
        method = method.last_level
    names = "max_bond", "order", "groups", "max_level", "typical"
    settings = [f"{x}={getattr(method, x)!r}" for x in names if getattr(method, x, None)]
    settings += ["thermal='purify'"] if getattr(method, "thermal", None) == "purify" else []
    text = f"`{type(method).__name__}({', '.join(settings)})`"
    text += ", multilevel" if multilevel else ""
    return text + (f", {result.ntraj} trajectories" if result.ntraj > 1 else "")


def measure(title: str, row: Row) -> Figures:
    problem = problem_named(row.problem)
    warm_up(row)
    repeats = 1 if "timeout" in row.call else MOST_REPEATS
    with patch.dict(os.environ, SPINQSD_KERNELS=row.kernels):
        result, seconds = best_time(partial(problem.solve, **row.call), repeats)
    figures = {"seconds": seconds, "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
    if isinstance(problem, Means) and (title == "checks" or "tol" in row.call):
        figures |= {"chosen": chosen(result), "stated error": largest(result.error)}
    elif isinstance(problem, Means) and result.ntraj > 1:
        figures["standard error"] = largest(result.stderr)
    if title == "checks":
        one_run = partial(problem.solve, **row.call | {"method": result.method})
        figures["over one run"] = seconds / best_time(one_run)[1]
    return figures | {"error": float(problem.error(result))}


def measure_rows(words: list[str], file: Path, threads: int = 1) -> None:
    """Each row runs in a fork, so that its time and memory do not depend on the rows before it."""
    print(f"Measuring {Path(sq.__file__).parent}", flush=True)
    file.parent.mkdir(parents=True, exist_ok=True)
    for title, rows in TABLES.items():
        chosen_rows = [
            x for x in rows if not words or any(w == title or w in x.name for w in words)
        ]
        for _, alike in itertools.groupby(chosen_rows, lambda row: row.problem):
            worker = FORK.Process(target=measure_problem, args=(title, list(alike), file, threads))
            worker.start()
            worker.join()
            if worker.exitcode:
                raise SystemExit(f"A row of {title!r} failed.")


def measure_problem(title: str, rows: list[Row], file: Path, threads: int) -> None:
    """Its reference is computed once for all these rows, and is gone with this process."""
    for row in rows:
        if isinstance(problem := problem_named(row.problem), Trajectories):
            problem.expected(len(problem.times), ntraj=row.call["ntraj"])
        with FORK.Pool(1, torch.set_num_threads, [threads]) as pool:
            figures = pool.apply(measure, (title, row))
        stored = json.loads(file.read_text()) if file.exists() else {}
        file.write_text(json.dumps(stored | {row.name: figures}, indent=1) + "\n")
        print(f"{figures['seconds']:8.3f} s, error {figures['error']:.1e}  {row.name}", flush=True)


def rounded(value: float) -> str:
    """To two digits, as 0.0042 or 4.2e-5."""
    if value < 1e-3:
        return f"{value:.1e}".replace("e-0", "e-")
    return f"{value:#.2g}" if value < 9.95 else f"{value:.0f}"


def markdown(rows: list[Row], stored: dict[str, Figures]) -> str:
    """A table with the columns that any of its rows has."""
    names = "chosen", "seconds", "over one run", "error", "stated error", "standard error", "GB"
    columns = [name for name in names if any(name in stored[row.name] for row in rows)]
    lines = [["problem", "call", *columns], ["---"] * (2 + len(columns))]
    for row in rows:
        values = [stored[row.name].get(name, "") for name in columns]
        cells = [value if isinstance(value, str) else rounded(value) for value in values]
        lines.append([row.problem, f"`{row.text}`", *cells])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def fill_page(page: Path, stored: dict[str, Figures]) -> None:
    """Replace what stands between the markers of each table whose rows have all been measured."""
    text = page.read_text()
    for title, rows in TABLES.items():
        if missing := [row.name for row in rows if row.name not in stored]:
            print(f"The table {title!r} is left as it was: it lacks {missing[0]}")
            continue
        before, rest = re.split(f"(?<=<!-- table: {title} -->\n)", text)
        text = f"{before}\n{markdown(rows, stored)}\n{rest[rest.index('<!-- end -->') :]}"
    page.write_text(text)


def print_ratios(old: dict[str, Figures], new: dict[str, Figures]) -> None:
    """Exit with an error if a row without a timeout has become slower."""
    rows = []
    for name in [name for name in new if name in old]:
        ratio = new[name]["seconds"] / old[name]["seconds"]
        rows.append(
            {
                "": "SLOWER" if ratio > SLOWER and "timeout=" not in name else "",
                "time, new/old": ratio,
                "memory": new[name]["GB"] / old[name]["GB"],
                "new seconds": new[name]["seconds"],
                "old error": old[name]["error"],
                "new error": new[name]["error"],
                "row": name,
            }
        )
    print(table(rows))
    if alone := sorted(old.keys() ^ new.keys()):
        print("In one file alone:", *alone, sep="\n  ")
    if slower := sum(bool(row[""]) for row in rows):
        sys.exit(f"{slower} of {len(rows)} rows take over {SLOWER} times as long.")


def main() -> None:
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("action", choices=["measure", "page", "ratio"])
    flags.add_argument("words", nargs="*", help="for measure, words; for ratio, the older file")
    flags.add_argument("--figures", type=Path, default=Path("output/report.json"))
    flags.add_argument("--page", type=Path, default=PAGE)
    flags.add_argument("--threads", type=int, default=1, help="above 1, times are by the clock")
    args = flags.parse_args()
    if args.action == "measure":
        torch.set_num_threads(1)  # a pool of threads does not survive a fork
        with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
            measure_rows(args.words, args.figures, args.threads)
    elif args.action == "page":
        fill_page(args.page, json.loads(args.figures.read_text()))
    elif len(args.words) == 1:
        print_ratios(*(json.loads(Path(x).read_text()) for x in (*args.words, args.figures)))
    else:
        flags.error("ratio takes one file: the older figures.")


if __name__ == "__main__":
    main()
