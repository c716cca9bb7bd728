"""Compiling for other CPUs, and the cache of machine code."""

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


def test_compiling_is_announced_once_and_the_next_process_compiles_nothing(tmp_path):
    first, second = run(tmp_path), run(tmp_path)
    assert first.stderr.count("compiling kernels") == 1
    assert str(tmp_path) in first.stderr
    assert (second.returncode, second.stderr) == (0, "")


def cached(name, code):
    """What the cache holds under this name, or else `code`, which it then gets."""
    return disk_cache.machine_code(
        name, "CPU", "a compiler", lambda file: disk_cache.write(file, code) or code
    )


def test_a_damaged_cache_is_mended(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "_folder", lambda _: tmp_path)
    cached("whole", b"old")
    whole = (tmp_path / "whole").read_bytes()
    (tmp_path / "misnamed").write_bytes(whole)
    (tmp_path / "whole").write_bytes(whole[:-1])
    for name in "misnamed", "whole":
        assert cached(name, b"new") == cached(name, b"newer") == b"new"


def test_an_upgrade_under_a_running_process_spoils_no_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "_folder", lambda _: tmp_path)
    cached("before", b"old")
    monkeypatch.setattr(disk_cache, "_source_version", lambda: "a later version")
    cached("after", b"old")
    assert (cached("before", b"new"), cached("after", b"new")) == (b"old", b"new")


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setattr(disk_cache, "_folder", lambda _: tmp_path / "file" / "cache")
    assert (cached("kernel", b"old"), cached("kernel", b"new")) == (b"old", b"new")
    assert caplog.text.count("cannot be cached") == 1


def test_an_unknown_instruction_set_is_refused_by_name(monkeypatch):
    monkeypatch.setenv("SPINQSD_CPU", "z80")
    with pytest.raises(ValueError, match="SPINQSD_CPU='z80'"):
        target.__wrapped__()
