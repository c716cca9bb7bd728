"""Compiling in fresh processes: for other CPUs, with a cache, and without one."""

import os
import subprocess
import sys

import pytest

from spinqsd_tn.kernels import disk_cache
from spinqsd_tn.kernels.cpu.target import target

SCRIPT = """
import os
import spinqsd_tn as sq
from tests.cases import golden

methods = [sq.HierarchyMPS(4, dt=0.1, level_weight=0.2), sq.DirectMPS(5, thermal="purify", dt=0.25)]
methods.append(sq.Hierarchy(2, dt=0.1))
for method in methods[: int(os.environ["METHODS"])]:
    for dtype, bound in (("complex128", 1e-6), ("complex64", 1e-4))[: int(os.environ["METHODS"])]:
        found = []
        for os.environ["SPINQSD_KERNELS"] in ("torch", "compiled"):
            call = {"method": method, "ntraj": 8, "seed": 1, "keep_runs": True, "dtype": dtype}
            found.append(sq.solve(golden(9, beta=1), [1, 0], [0, 0.5], **call).runs_states)
        assert abs(found[0] - found[1]).max() < bound
"""


def run(cache, methods=1, **variables):
    own = {"SPINQSD_CACHE": str(cache), "METHODS": str(methods)}
    command, environment = [sys.executable, "-c", SCRIPT], os.environ | own | variables
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("cpu", ["generic", *["avx2"] * (target().vector_bytes > 32)])
def test_older_instruction_sets_give_the_same_trajectories(cpu, tmp_path):
    done = run(tmp_path, 3, SPINQSD_CPU=cpu)
    assert done.returncode == 0, done.stderr


def test_compiling_is_announced_and_cached_and_a_damaged_cache_is_mended(tmp_path):
    first, second = run(tmp_path), run(tmp_path)
    assert first.stderr.count("compiling kernels") == 1
    assert str(tmp_path) in first.stderr
    assert (second.returncode, second.stderr) == (0, "")
    files = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    for path, content in files.items():
        path.write_bytes(content[:-100])
    one, other = list(files)[:2]
    one.write_bytes(files[other])  # whole, but under another kernel's name
    assert run(tmp_path).returncode == 0
    assert all(len(path.read_bytes()) == len(content) for path, content in files.items())
    assert one.read_bytes() != files[other]


def test_an_upgrade_under_a_running_process_spoils_no_cache(tmp_path, monkeypatch):
    def cached(name, code):
        return disk_cache.machine_code(
            name, "CPU", "a compiler", lambda file: disk_cache.write(file, code) or code
        )

    monkeypatch.setattr(disk_cache, "_folder", lambda _: tmp_path)
    cached("before", b"old")
    monkeypatch.setattr(disk_cache, "_source_version", lambda: "a later version")
    cached("after", b"old")
    assert (cached("before", b"new"), cached("after", b"new")) == (b"old", b"new")


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    done = run(tmp_path / "file" / "cache")
    assert done.returncode == 0, done.stderr
    assert "cannot be cached" in done.stderr


def test_an_unknown_instruction_set_is_refused_by_name(tmp_path):
    assert "ValueError: SPINQSD_CPU='z80'" in run(tmp_path, SPINQSD_CPU="z80").stderr
