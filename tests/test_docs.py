"""The manual is true: its examples run, its tables hold their numbers, and its equations agree.

With DOCS_REDRAW=1, the pictures that the examples draw replace those in the manual.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.cli import main
from tests.packages import needs, plt

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(x for x in DOCS.rglob("*.md") if "_build" not in x.parts)]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def scripts():
    """A page's blocks are one script, but each block of the gallery must run alone."""
    for page in PAGES:
        code = blocks(page, "python")
        if page.name == "gallery.md":
            yield from (pytest.param(page, x, id=f"gallery{k}") for k, x in enumerate(code))
        elif code and page.name != "tutorial.md":  # which has a test of its own
            yield pytest.param(page, "\n".join(code), id=page.name)


def run(page, code):
    """Run a script in the current folder, and return its variables."""
    Path("example.py").write_text(code)
    variables = {}
    if "__main__" in code:  # it starts workers, and so needs a process of its own
        command = [sys.executable, "example.py"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        assert "AccuracyWarning" not in done.stderr
    else:
        variables = runpy.run_path("example.py")
        plt.close("all")
    for picture in Path().glob("*.png"):
        assert f"({picture.name})" in page.read_text(), f"{page.name} does not show {picture}"
        if os.environ.get("DOCS_REDRAW"):
            shutil.copy(picture, page.parent)
    return variables


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@needs("cloudpickle", "distributed", "netCDF4", "matplotlib", "qutip")
@pytest.mark.parametrize(("page", "code"), list(scripts()))
def test_the_python_examples_run(page, code):
    run(page, code)


@needs("netCDF4", "matplotlib")
def test_the_tutorial_resolves_the_differences_that_it_tabulates():
    page = DOCS / "tutorial.md"
    variables = run(page, "\n".join(blocks(page, "python")))
    measured = []
    for study in variables["convergence"], variables["cross_check"]:
        for difference, stderr in zip(study.difference[:-1], study.difference_stderr, strict=False):
            sizes = abs(np.concatenate(list(difference.values())))
            errors = np.concatenate(list(stderr.values()))
            measured.append((sizes.max(), errors[sizes.argmax()]))
    assert all(size > 5 * error for size, error in measured)
    tabulated = re.findall(r"\| (\S+) ± (\S+) \|", page.read_text())
    np.testing.assert_allclose(measured, np.array(tabulated, float), rtol=0.2)


def test_the_commands_example_runs():
    page = DOCS / "command.md"
    Path("study.toml").write_text(blocks(page, "toml")[0])
    for line in "".join(blocks(page, "sh")).splitlines():
        main(shlex.split(line)[1:])
    assert len(Path("result.csv").read_text().splitlines()) == 42


def test_the_equations_that_the_code_cites_are_in_the_theory():
    numbers = [int(x) for x in re.findall(r"\\tag\{(\d+)\}", (DOCS / "theory.md").read_text())]
    assert sorted(numbers) == list(range(1, len(numbers) + 1))
    code = "".join(path.read_text() for path in (ROOT / "spinqsd_tn").rglob("*.py"))
    cited = {int(x) for x in re.findall(r"Eqs?\. \((\d+)\)", code)}
    assert cited and cited <= set(numbers)


J = np.array(sq.jmat(0.5))


def rotation(angle):
    return expm(-1j * np.tensordot(angle, J, 1))


def rotation_to(n):
    axis = np.cross([0, 0, 1], n)
    return rotation(np.arccos(n[2]) * axis / np.linalg.norm(axis))


def isometry(theta, bond):
    """Eq. (52)."""
    rows, columns = theta.shape
    if columns <= min(rows, bond):
        return np.linalg.qr(theta)[0]
    if rows <= bond:
        return np.eye(rows)
    heaviest = theta[:, np.argsort(-np.linalg.norm(theta, axis=0))[:bond]]
    return np.linalg.qr(theta @ theta.conj().T @ np.linalg.qr(heaviest)[0])[0]


def trajectory_by_the_theory(H, L, G, b, m, n, *, bond, s, dt, steps):
    """The last ρ and the discarded weight of "A step by TEBD", for a qubit among spins ½.

    The sites are listed from the centre outwards, so each sweep reverses their order.
    """
    c = np.linalg.eigvalsh(L).mean(1)
    L, b = L - c[:, None, None] * np.eye(2), b + c @ G  # Eq. (45)
    omega = np.linalg.norm(b, axis=1)[:, None, None]
    across = G - (G @ b[..., None]) * b[:, None] / omega**2
    gained = G + across * (1 / np.sinc(omega * dt / (2 * np.pi)) - 1)  # Eq. (12)
    sweeps = 1 if np.allclose(L[0] @ L[1], L[1] @ L[0]) else 2
    local = np.einsum("nab,bKk,aSs->nKSks", G, J, L)
    local += np.einsum("nb,bKk,Ss->nKSks", b, J, np.eye(2))
    gates = expm(-1j * dt / sweeps * local.reshape(-1, 4, 4)).reshape(local.shape)  # Eq. (47)
    U_S, D = expm(-0.5j * dt * H), np.diag([1, s])

    def moved(labels, mean, change):  # Eq. (17)
        for f in mean - change / 3, mean + change / 3:
            labels = rotation((b + f @ G) * dt / 2) @ labels
        return labels

    R = np.array([rotation_to(x) for x in n])
    labels, order = R[..., :1], list(range(len(n)))
    A = [(D @ r.conj().T @ rotation_to(x))[None, :, :1] for r, x in zip(R, m, strict=True)]
    A = [x / np.linalg.norm(x) for x in A]
    C, f, last, discarded = np.array([1, 0j])[None, :, None], L[:, 0, 0].real, None, 0
    for _ in range(steps):
        predicted = 0 * f if last is None else f - last  # Eq. (19)
        R_b, R_l = rotation(b * dt / 2), rotation((f + predicted / 2) @ gained * dt / 2)
        frames = [R, R_l @ R_b @ R, R_b @ R_l @ R_l @ R_b @ R][:: 3 - sweeps]  # Eq. (49)
        T, R = [D @ x.conj().mT for x in frames], frames[-1]
        C = U_S @ C
        for before, after in pairwise(T):
            for p in order:
                undo = np.linalg.inv(before[p])
                gate = np.einsum("KM,MSms,mk->KSks", after[p], gates[p], undo)  # Eq. (50)
                theta = np.einsum("KSks,asb,bkc->KaSc", gate, C, A[p])  # Eq. (51)
                theta = theta.reshape(2 * len(C), -1)
                U = isometry(theta, bond)
                rest = U.conj().T @ theta
                discarded += 1 - (np.linalg.norm(rest) / np.linalg.norm(theta)) ** 2  # Eq. (53)
                A[p] = U.T.reshape(len(rest), 2, -1)
                C = rest.reshape(len(rest), 2, -1) / np.linalg.norm(rest)
            C, order = C.transpose(2, 1, 0), order[::-1]
        C = U_S @ C
        bras = moved(labels, f + predicted / 2, predicted).conj().mT @ R @ np.linalg.inv(D)
        psi = C[0]
        for p in order:  # Eq. (54)
            psi = np.einsum("sb,bkc,k->sc", psi, A[p], bras[p, 0])
        rho = psi @ psi.conj().T / np.linalg.norm(psi) ** 2
        change = np.einsum("aij,ji->a", L, rho).real - f
        mean = f + change / 2 - (0 if last is None else (change - predicted) / 12)  # Eq. (20)
        labels, last, f = moved(labels, mean, change), f, f + change
    return rho, discarded


@pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")  # coarse on purpose
@pytest.mark.parametrize("second", [sq.sigmaz(), sq.sigmax()], ids=["one sweep", "two sweeps"])
def test_the_equations_of_the_theory_give_a_truncated_trajectory(second):
    rng = np.random.default_rng(1)
    H, L = 0.5 * sq.sigmax(), np.array([np.diag([1, 0]), second])
    G, b = 0.5 * rng.normal(size=(6, 2, 3)), np.outer(np.linspace(1, 3, 6), [0, 0.6, 0.8])
    model = sq.Model(H, L, sq.SpinBath.from_tensors(G, b, beta=1))
    method = sq.HierarchyMPS(2, integrator="tebd", spins_per_site=1, level_weight=0.5, dt=0.125)
    result = sq.solve(model, [1, 0], [0, 1], method=method, ntraj=1, seed=1, keep_runs=True)
    directions = result.runs_initial_spins[0], result.runs_labels[0]
    settings = {"bond": 2, "s": 0.5, "dt": 0.125, "steps": 8}
    rho, discarded = trajectory_by_the_theory(H, L, G, b, *directions, **settings)
    assert discarded > 1e-5  # so the truncation is tested too
    np.testing.assert_allclose(result.states[-1], rho, atol=1e-10)
    np.testing.assert_allclose(result.diagnostics["discarded_weight"][-1], discarded, rtol=1e-8)
