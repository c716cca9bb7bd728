import shutil
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray

import spinqsd_tn as sq
from spinqsd_tn.results.spans import Spans
from tests.cases import PAULI, small
from tests.packages import given, needs, plt, settings, st
from tests.reference import random_model, random_state

FORMAT_1 = Path(__file__).parent / "data" / "format1.nc"
FIELDS = [name for name, value in vars(sq.Result).items() if isinstance(value, property)]


def share(numbers, e_ops=PAULI, **keywords):
    defaults = {"method": sq.HierarchyMPS(4), "seed": 5, "keep_runs": True, "bath_spins": True}
    return sq.solve(*small()[:3], e_ops, ntraj=numbers, **defaults | keywords)


def assert_same(first, second, atol=0.0):
    def same(a, b):
        if isinstance(a, dict):
            return list(a) == list(b) and all(same(a[key], b[key]) for key in a)
        if isinstance(a, list | np.ndarray):
            return np.shape(a) == np.shape(b) and np.allclose(a, b, 0, atol, equal_nan=True)
        return a == b

    for name in FIELDS:
        assert same(getattr(first, name), getattr(second, name)), name


def without_entropy(result):
    """Formats 1 and 2 were written before it was measured."""
    moments = {name: x for name, x in result._tally.moments.items() if name != "entropy"}
    return replace(result, _tally=replace(result._tally, moments=moments))


def stored_run():
    """The call that wrote `FORMAT_1`."""
    model, state, times, _ = small(
        H=[sq.sigmax(), [sq.sigmaz(), np.cos]], pulses=[(0.5, sq.sigmay())], loss=np.diag([0.3, 0])
    )
    e_ops = {"z": sq.sigmaz(), "σ+/é": np.eye(2, k=1), "yield": sq.Integral(np.diag([0.3, 0]))}
    method = sq.HierarchyMPS(4, integrator="tebd", level_weight=0.5, dt=0.01)
    return sq.solve(
        model,
        state,
        times,
        e_ops,
        method=method,
        ntraj=3,
        seed=2**63,
        keep_runs=True,
        bath_spins=True,
    )


def test_a_file_of_format_1_opens_whole():
    old = sq.load(FORMAT_1)
    assert old.expect["z"][-1] == pytest.approx(-0.8581397755141211, abs=1e-12)
    assert_same(old, without_entropy(stored_run()), atol=1e-4)


def test_a_share_of_format_1_merges_with_a_new_one():
    old = sq.load(FORMAT_1.with_name("format1_direct.nc"))
    new = share(range(2, 3), method=sq.DirectMPS(4, dt=0.1))
    whole = share(3, method=sq.DirectMPS(4, dt=0.1))
    assert_same(without_entropy(old + new), without_entropy(whole), atol=1e-9)


def runs_of_format_2(ntraj=2, dt=0.0909090909091):
    """The calls that wrote the files `format2_….nc`, with the step that was chosen then."""
    model = sq.Model(sq.sigmax(), sq.jmat(0.5), sq.SpinBath([0.3, 0.5, 0.3], 1, beta=1))
    problem = model, [1, 0], np.linspace(0, 1, 12), PAULI
    methods = {
        "typical": sq.Exact(typical=True, dt=dt),
        "spline": sq.DirectMPS(dt=0.2, interpolate=True),
    }
    return {k: sq.solve(*problem, method=x, ntraj=ntraj, seed=3) for k, x in methods.items()}


def run_of_format_3():
    """The call that wrote `format3.nc`."""
    problem = small(H=[sq.sigmax(), [sq.sigmaz(), lambda t: np.cos(t) * (t > 0.4)]])
    return sq.solve(*problem, method=sq.Hierarchy(3, dt=0.05), ntraj=2, seed=3)


def run_of_format_4(ntraj=40):
    """The call that wrote `format4.nc`."""
    lower = np.eye(2, k=-1)
    model = small(c_ops=[lower, [sq.sigmaz(), np.cos]], pulses=[(0.5, [lower, lower.T])])[0]
    e_ops = [sq.sigmaz(), lambda t, rho: np.trace(rho @ rho)]
    return sq.solve(
        model, [1, 0], [0, 0.5, 1], e_ops, method=sq.Hierarchy(3, dt=0.1), ntraj=ntraj, seed=3
    )


def test_a_file_of_format_4_opens_whole_and_a_seed_keeps_its_jumps():
    old = sq.load(FORMAT_1.with_name("format4.nc"))
    assert_same(old, run_of_format_4(), atol=1e-6)
    assert_same(old + run_of_format_4(range(40, 50)), run_of_format_4(50), atol=1e-6)


def test_a_file_of_format_5_opens_whole_with_the_error_of_its_checks():
    old = sq.load(FORMAT_1.with_name("format5.nc"))
    new = sq.solve(*small(), method=old.method, ntraj=40, seed=3)
    assert old.method.order == 2 and abs(old.states - new.states).max() < 1e-6
    assert (old.unchecked, old.trusted_until) == (("order",), None)
    assert 0 < old.error_budget["step"]["z"].max() < 1e-3 < old.error["z"].max()


def test_a_file_of_format_3_opens_whole():
    assert_same(sq.load(FORMAT_1.with_name("format3.nc")), run_of_format_3(), atol=1e-6)


def test_what_is_printed_survives_a_western_windows_console():
    problem = small()
    comparison = sq.compare(*problem, methods=[sq.DirectMPS(), sq.Exact()], ntraj=2)
    printed = share(2), sq.solve(*problem, tol=0.01), comparison, sq.gaussianity(*small(n=2))
    assert all(str(x).encode("cp1252") for x in (*printed, problem[0]))


def test_saving_waits_for_a_file_that_is_in_use(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(13, "in use")] * 2

    def busy(self, target):
        if refusals:
            raise refusals.pop()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", busy)
    share(2).save(tmp_path / "a.nc")
    assert not refusals and sq.load(tmp_path / "a.nc").ntraj == 2


def test_files_of_format_2_open_whole_and_a_seed_keeps_its_phases():
    for name, result in runs_of_format_2().items():
        old = sq.load(FORMAT_1.with_name(f"format2_{name}.nc"))
        assert_same(old, replace(without_entropy(result), _accuracy=None), atol=1e-6)


def test_a_stored_share_that_took_steps_merges_with_one_that_needs_none():
    old = sq.load(FORMAT_1.with_name("format2_typical.nc"))
    more, whole = (runs_of_format_2(x, None)["typical"] for x in (range(2, 4), 4))
    assert old.method.dt < more.method.dt == np.inf
    assert abs((old + more).states - whole.states).max() < 1e-12


@given(st.sets(st.integers(0, 20)), st.sets(st.integers(0, 20)))
def test_spans_are_sets(a, b):
    first, second = (Spans.of(np.array(sorted(x))) for x in (a, b))
    for spans, expected in (
        (first | second, a | b),
        (first - second, a - b),
        (first & second, a & b),
    ):
        assert [n for chunk in spans.chunks(3) for n in chunk] == sorted(expected)


@given(st.lists(st.integers(1, 8), min_size=2, max_size=2, unique=True), st.permutations(range(3)))
def test_merging_is_associative_and_equals_one_run(cuts, order):
    edges = [0, *sorted(cuts), 9]
    a, b, c = (share(range(edges[k], edges[k + 1]), method=sq.Hierarchy(1)) for k in order)
    assert_same((a + b) + c, a + (b + c), 1e-13)
    assert_same(sum([a, b, c]), share(9, method=sq.Hierarchy(1)), 1e-12)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: share(range(1, 4)), "Trajectories 1 .* twice"),
        (lambda: share(range(2, 4), seed=6), "seed"),
        (lambda: share(range(2, 4), method=sq.HierarchyMPS(5)), "method"),
        (
            lambda: share(range(2, 4), {"x": sq.sigmaz(), "y": sq.sigmay(), "z": sq.sigmax()}),
            "e_ops",
        ),
        (lambda: share(range(2, 4), keep_runs=False), "keep_runs"),
    ],
)
def test_what_does_not_belong_together_is_not_merged(other, message):
    with pytest.raises(ValueError, match=message):
        share(2) + other()


def test_drives_are_compared_by_their_values():
    def driven(f, numbers):
        problem = small(H=[sq.sigmax(), [sq.sigmaz(), f]])
        return sq.solve(*problem, method=sq.Hierarchy(dt=0.1), ntraj=numbers, seed=1)

    assert (driven(np.cos, range(2)) + driven(lambda t: np.cos(t), range(2, 3))).ntraj == 3
    with pytest.raises(ValueError, match="differ in H"):
        driven(np.cos, range(2)) + driven(np.sin, range(2, 3))


@settings(max_examples=8)
@given(
    st.lists(
        st.text(max_size=6) | st.sampled_from(["a/b", "é x", "", "time"]), max_size=3, unique=True
    )
)
def test_any_names_survive_a_file(tmp_path_factory, names):
    result, path = (
        share(2, dict.fromkeys(names, np.eye(2, k=1)), method=sq.Hierarchy(1)),
        tmp_path_factory.mktemp("f") / "é x.nc",
    )
    result.save(path)
    assert_same(sq.load(path), result)


@pytest.mark.parametrize("e_ops", [None, [sq.sigmaz()], PAULI])
@pytest.mark.parametrize("n", [0, 3])
@needs("netCDF4")
def test_error_bars_survive_a_file_that_xarray_opens(tmp_path, e_ops, n):
    result = sq.solve(*small(n=n)[:3], e_ops, method=sq.DirectMPS(), tol=1e-2)
    result.save(tmp_path / "a.nc")
    assert_same(sq.load(tmp_path / "a.nc"), result)
    plain = xarray.load_dataset(tmp_path / "a.nc")
    assert np.array_equal(plain.states.sel(part="real"), result.states.real)
    assert np.array_equal(result.to_xarray().states, result.states)


def test_newer_and_damaged_files_are_named(tmp_path):
    path = shutil.copy(FORMAT_1, tmp_path / "a.nc")
    with netCDF4.Dataset(path, "r+") as file:
        file["expect"][0, 0, 0] += 1e-9
    with pytest.raises(ValueError, match="damaged"):
        sq.load(path)
    with netCDF4.Dataset(path, "r+") as file:
        file.format_version = 99
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        sq.load(path)
    for size in (0, 10, 5000):
        path.write_bytes(FORMAT_1.read_bytes()[:size])
        with pytest.raises(ValueError, match="damaged"):
            sq.load(path)


@given(
    st.integers(0, 99),
    st.sampled_from(
        [sq.HierarchyMPS(2), sq.DirectMPS(2), sq.Hierarchy(1), sq.MemoryKernel(), sq.Exact()]
    ),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
def test_states_are_density_matrices(seed, method, loss):
    model = random_model(seed, j=(0.5, 1, 0.5), loss=loss)
    states = sq.solve(
        model, random_state(seed, 3, 2), [0, 0.2, 0.5], method=method, ntraj=3, seed=seed
    ).states
    traces = np.trace(states, axis1=1, axis2=2)
    assert np.allclose(states, states.conj().swapaxes(1, 2), atol=1e-14)
    assert np.linalg.eigvalsh(states).min() > -1e-14
    assert (np.diff(traces.real) < 0).all() if loss else np.allclose(traces, 1)


def test_the_linear_readout_has_unit_trace_on_average():
    result = sq.solve(
        *small()[:3], [np.eye(2)], method=sq.Exact(readout="linear"), ntraj=4000, seed=1
    )
    assert result.stderr[0][-1] > 1e-3
    assert (abs(result.expect[0] - 1) < 3 * result.stderr[0] + 1e-12).all()


def test_the_standard_error_is_that_of_the_kept_runs():
    result = share(7, batch_size=3)
    assert result.stderr["z"] == pytest.approx(result.runs_expect["z"].std(0, ddof=1) / np.sqrt(7))
    assert np.linalg.norm(result.runs_labels, axis=2) == pytest.approx(1)


def test_names_in_a_plot_stay_text():
    names = ["$\\nonsense{$", "_hidden"]
    ax = share(3, dict.fromkeys(names, sq.sigmaz())).plot()
    ax.figure.canvas.draw()
    assert [text.get_text().replace(r"\$", "$") for text in ax.get_legend().get_texts()] == names
    assert len(ax.collections) == 2
    plt.close("all")
