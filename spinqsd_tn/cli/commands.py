"""The subcommands."""

import multiprocessing
import re
import shutil
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import spinqsd_tn as sq
from spinqsd_tn.cli import datasets, outputs
from spinqsd_tn.model.checks import errors_in
from spinqsd_tn.results.files import check_writable, replace_file, write_bytes

if TYPE_CHECKING:
    from spinqsd_tn.cli.build import Builder

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="A study file in TOML.")]
ResultFile = Annotated[
    Path, Argument(metavar="FILE", help="A file written by run, compare or merge.")
]
Output = Annotated[Path, Option("--output", "-o", help="The file to write.")]
OptionalOutput = Annotated[Path | None, Option("--output", "-o", help="The file to write.")]
Force = Annotated[bool, Option("--force", help="Replace the output if it exists.")]
Device = Annotated[str, Option(help="auto, cpu, cuda, or a list such as cuda:0,cuda:1.")]
Shard = Annotated[str | None, Option(metavar="I/N", help="Run share I of N, from 1.")]
Workers = Annotated[int | None, Option(min=1, help="Run on this many processes.")]
Scheduler = Annotated[str | None, Option(help="Run on the Dask scheduler at this address.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"spinqsd {sq.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A small quantum system in a bath of spins."""


@app.command()
def run(
    study: StudyFile,
    output: Output,
    shard: Shard = None,
    device: Device = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Solve a study. The same command resumes a run that was interrupted."""
    with errors_in(study):
        builder = _builder(study)
        setup, solve = builder.setup(), builder.study.solve
        method = builder.method(solve.method) if solve.method else None
    keywords: dict[str, Any] = builder.keywords() | {"method": method, "tol": solve.tol}
    if shard is not None:
        keywords["ntraj"] = _share(shard, builder)
    path = check_writable(output, "--output")
    target = _working_file(path, force)
    with _resources(device, workers, scheduler) as resources:
        if builder.has_grid:
            from spinqsd_tn.cli import grids

            grids.run(builder, target, keywords | resources)
        else:
            print(sq.solve(**setup._asdict(), checkpoint=target, **keywords, **resources))
    replace_file(target, path)


@app.command()
def compare(
    study: StudyFile,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A figure, or a .nc file of the comparison.")
    ] = None,
    shard: Shard = None,
    device: Device = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Run the [[compare]] methods on shared labels, and print a table.

    With a .nc file, the same command resumes, and adds further trajectories or methods.
    """
    with errors_in(study):
        builder = _builder(study)
        setup, methods = builder.setup(), list(map(builder.method, builder.study.compare))
        if not methods or builder.has_grid:
            raise ValueError(
                "compare needs a [[compare]] section for each method, and no [sweep] or [average]."
            )
    keywords, path, figure = builder.keywords(), None, None
    if shard is not None:
        keywords["ntraj"] = _share(shard, builder, comparing=True)
    if output and output.suffix.lower() == ".nc":
        path = check_writable(output, "--output")
        keywords["checkpoint"] = _working_file(path, force)
    elif output:
        figure = _fresh_figure(output, force, ", or in .nc")
    with _resources(device, workers, scheduler) as resources:
        comparison = sq.compare(**setup._asdict(), methods=methods, **keywords, **resources)
    print(comparison)
    if path and force and Path(f"{keywords['checkpoint']}.parts").exists():
        print(f"{output} stays until the same command has finished.", file=sys.stderr)
    elif path and force:
        replace_file(keywords["checkpoint"], path)
        shutil.rmtree(f"{path}.parts", ignore_errors=True)
    if figure:
        comparison.plot().savefig(figure, dpi=130)


@app.command()
def merge(
    shares: Annotated[list[Path], Argument(metavar="FILES")], output: Output, force: Force = False
) -> None:
    """Add up the shares of one run, or comparisons of one problem."""
    path, total = _fresh(output, force), sq.load(shares[0])
    for share in shares[1:]:
        result = sq.load(share)
        with errors_in(share):
            if type(result) is not type(total):
                raise ValueError("a result and a comparison cannot be merged.")
            total += result
    total.save(path)
    print(total)


@app.command()
def plot(
    file: ResultFile,
    output: Output,
    convergence: Annotated[
        bool, Option("--convergence", help="Draw a comparison's errors by setting and by cost.")
    ] = False,
    against: Annotated[
        str | None, Option(metavar="NAME", help="A sweep's horizontal axis: time or a parameter.")
    ] = None,
    force: Force = False,
) -> None:
    """Draw a result, a comparison or a sweep, as PNG, PDF or SVG."""
    if "method" in (data := datasets.read(file)).dims:
        if against not in (None, "time"):
            raise ValueError(f"--against needs a sweep, and {file} holds a comparison.")
        figure = sq.load(file).plot_convergence() if convergence else sq.load(file).plot()
    elif convergence:
        raise ValueError(f"--convergence needs a comparison, and {file} holds none.")
    else:
        figure = outputs.figure(data, against)
    figure.savefig(_fresh_figure(output, force), dpi=130)


@app.command()
def export(file: ResultFile, output: OptionalOutput = None, force: Force = False) -> None:
    """Write a result, a comparison or a sweep as CSV, by default to standard output."""
    text = outputs.table(datasets.read(file))
    if output is None:
        print(text, end="")
    else:
        write_bytes(_fresh(output, force), text.encode())


@app.command()
def bath(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="A table, .xyz, RadicalPy JSON, SpinXML, or ORCA or Gaussian output.",
        ),
    ],
    unit: Annotated[str | None, Option(help="The unit, for a file that states none.")] = None,
    isotope: Annotated[
        str | None, Option(help="The isotope, for a table that states none.")
    ] = None,
    show: Annotated[str, Option(help="The unit to print in.")] = "MHz",
    columns: Annotated[
        str | None, Option(help="Titles with commas, for a table with no header.")
    ] = None,
    rare_isotopes: Annotated[
        bool, Option("--rare-isotopes", help="Keep the rare isotopes of a calculation.")
    ] = False,
) -> None:
    """Print a file's nuclei as they were understood."""
    nuclei = sq.systems.read_nuclei(
        file, unit=unit, isotope=isotope, columns=columns, rare_isotopes=rare_isotopes
    )
    print(outputs.describe(nuclei, show))


@app.command()
def selftest(device: Annotated[str, Option(help="auto, cpu, cuda, cuda:1, …")] = "auto") -> None:
    """Check a device against the CPU, and print its speed."""
    raise typer.Exit(0 if sq.selftest(device) else 1)


def _builder(study: Path) -> "Builder":
    from spinqsd_tn.cli.build import Builder  # only study files need pydantic

    return Builder(study)


@contextmanager
def _resources(device: str, workers: int | None, scheduler: str | None) -> Iterator[dict[str, Any]]:
    keywords = {"device": device.split(","), "progress": bool(find_spec("tqdm"))}
    if workers and scheduler:
        raise ValueError("Give --workers or --scheduler, not both.")
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise ValueError("--scheduler needs Dask: pip install 'spinqsd_tn[dask]'.") from None
        with Client(scheduler) as client:
            yield keywords | {"executor": client.get_executor()}
    elif workers:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield keywords | {"executor": pool}
    else:
        yield keywords


def _share(shard: str, builder: "Builder", comparing: bool = False) -> range:
    solve, match = builder.study.solve, re.fullmatch(r"(\d+)/(\d+)", shard)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise ValueError(f"--shard must be like 3/8, with the first number from 1, not {shard!r}.")
    if not comparing and (solve.method is None or solve.tol or builder.has_grid):
        raise ValueError(
            "--shard needs method, ntraj and seed in [solve], and no tol, [sweep] or [average]."
        )
    if solve.ntraj is None or solve.seed is None:
        raise ValueError("--shard needs ntraj and seed in [solve].")
    index, count = int(match[1]), int(match[2])
    if count > solve.ntraj:
        raise ValueError(f"--shard asks for {count} shares of {solve.ntraj} trajectories.")
    return range((index - 1) * solve.ntraj // count, index * solve.ntraj // count)


def _working_file(path: Path, force: bool) -> Path:
    """With --force, the old file goes only once the new one is whole."""
    return path.with_name(f"{path.name}.new") if force else path


def _fresh(output: Path, force: bool) -> Path:
    path = check_writable(output, "--output")
    if path.exists() and not force:
        raise ValueError(f"{output} exists. Choose another output, or pass --force.")
    return path


def _fresh_figure(output: Path, force: bool, or_else: str = "") -> Path:
    if output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--output must end in .png, .pdf or .svg{or_else}, not {output.name!r}.")
    return _fresh(output, force)
