"""Every example in the docs runs."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from spinqsd_tn.cli import main
from tests.packages import needs, plt

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])
        if blocks(page, "python")
    ],
    ids=lambda page: page.name,
)
@needs("cloudpickle", "distributed", "h5netcdf", "matplotlib")
@pytest.mark.filterwarnings("error::spinqsd_tn.AccuracyWarning")
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text(code := "\n".join(blocks(page, "python")))
    if "__main__" not in code:  # it starts no workers, and so needs no process of its own
        runpy.run_path("example.py")
        plt.close("all")
        return
    command = [sys.executable, "example.py"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "AccuracyWarning" not in done.stderr


def test_the_commands_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "command.md"
    Path("study.toml").write_text(blocks(page, "toml")[0])
    for line in "".join(blocks(page, "sh")).splitlines():
        main(shlex.split(line)[1:])
    assert len(Path("result.csv").read_text().splitlines()) == 42


def test_the_equations_that_the_code_cites_are_in_the_theory():
    numbers = re.findall(r"\\tag\{(\d+)\}", (ROOT / "docs" / "theory.md").read_text())
    assert numbers == [str(k + 1) for k in range(len(numbers))]
    code = "".join(path.read_text() for path in (ROOT / "spinqsd_tn").rglob("*.py"))
    cited = set(re.findall(r"Eqs?\. \((\d+)\)", code))
    assert cited and cited <= set(numbers)
