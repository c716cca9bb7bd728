"""A comparison as a study that grows: saved, merged, resumed, exported and drawn."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.run.batch import Batch
from tests.cases import small
from tests.packages import plt

pytestmark = [
    pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning"),
    pytest.mark.usefixtures("unchecked"),
]
LOW, HIGH, BEST = sq.Hierarchy(1), sq.Hierarchy(2), sq.Hierarchy(3)
METHODS = [LOW, sq.Exact(readout="trace"), BEST]


def compare(methods=METHODS, problem=None, **keywords):
    return sq.compare(*(problem or small()), methods=methods, **{"ntraj": 12, "seed": 1} | keywords)


def assert_same(first, second, atol=1e-12):
    a, b = (x.to_xarray().drop_vars("seconds") for x in (first, second))
    assert list(a.method.values) == list(b.method.values)
    for name in a.data_vars:
        np.testing.assert_allclose(a[name], b[name], atol=atol, err_msg=name)


@pytest.fixture
def steps(monkeypatch):
    """The steps of single runs that each method takes."""
    counts, run = Counter(), Batch.run

    def counted(self, should_stop):
        before = self.done
        run(self, should_stop)
        counts[getattr(self.job.method, "order", None)] += (self.done - before) * len(self.numbers)

    monkeypatch.setattr(Batch, "run", counted)
    return counts


@pytest.mark.parametrize("keep_runs", [False, True])
@pytest.mark.parametrize("e_ops", [None, {"up": [[0, 1], [0, 0]], "z": sq.sigmaz()}])
def test_a_saved_comparison_opens_whole(tmp_path, keep_runs, e_ops):
    study = compare(problem=(*small()[:3], e_ops), keep_runs=keep_runs, bath_spins=True)
    study.save(tmp_path / "a.nc")
    found = sq.load(tmp_path / "a.nc")
    assert_same(found, study)
    assert str(found) == str(study)
    assert (found.results[0].runs_states is not None) == keep_runs


def stored_study():
    """The call that wrote `comparison1.nc`."""
    levels = [sq.HierarchyMPS(x, dt=0.05, integrator="tebd", level_weight=0.5) for x in (1, 4)]
    method = sq.Multilevel(levels, shares=[1, 0.5], readout="conditional")
    return compare([method, sq.Exact(dt=0.25)], ntraj=4)


def test_a_file_of_format_1_opens_whole(monkeypatch):
    # The steps that wrote it had no lead.
    monkeypatch.setattr("spinqsd_tn.methods.hierarchy.lead.has_one_channel", lambda _: False)
    assert_same(sq.load(Path(__file__).parent / "comparison1.nc"), stored_study(), atol=1e-7)


def test_shares_and_methods_merge():
    shares = [compare(ntraj=range(5)), compare(ntraj=range(5, 12))]
    assert_same(sum(shares), compare())
    assert sum(shares).seconds[0] == shares[0].seconds[0] + shares[1].seconds[0]
    assert_same(compare([LOW, BEST]) + compare([HIGH, BEST], ntraj=12), compare([LOW, HIGH, BEST]))
    assert_same(compare(ntraj=5) + compare(), compare())
    assert_same(compare() + compare(ntraj=5), compare())


def test_methods_without_common_runs_differ_by_their_means():
    study = compare([LOW]) + compare([BEST], ntraj=range(12, 24))
    low, best = study.results
    assert study.difference[0]["z"] == pytest.approx(low.expect["z"] - best.expect["z"])
    assert study.difference_stderr[0]["z"] == pytest.approx(
        np.hypot(low.stderr["z"], best.stderr["z"])
    )


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A comparison, and the bytes of its checkpoint."""
    path = tmp_path_factory.mktemp("finished") / "a.nc"
    return compare(checkpoint=path), path.read_bytes()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"seed": 2}, "differs? in seed"),
        ({"problem": small(beta=2)}, "differs? in bath"),
        ({"keep_runs": True}, "differs? in keep_runs"),
        ({"dtype": "complex64"}, "differs? in dtype"),
    ],
)
@pytest.mark.parametrize("methods", [METHODS, [HIGH]])
def test_another_study_is_neither_merged_nor_resumed(
    finished, tmp_path, methods, keywords, message
):
    path, (first, before) = tmp_path / "a.nc", finished
    path.write_bytes(before)
    with pytest.raises(ValueError, match=message):
        first + compare(methods, **keywords)
    with pytest.raises(ValueError, match=f"a.nc holds another run: it {message}"):
        compare(methods, checkpoint=path, **keywords)
    assert path.read_bytes() == before


def test_runs_that_overlap_in_part_are_refused():
    with pytest.raises(ValueError, match="count twice"):
        compare() + compare(ntraj=range(10, 14))


def test_more_runs_and_another_method_repeat_no_work(tmp_path, steps):
    path, longer = tmp_path / "a.nc", [*METHODS[:2], HIGH, BEST]
    seed = compare(ntraj=5, seed=None, checkpoint=path).results[-1].seed
    study = compare(longer, seed=None, checkpoint=path)
    compare([HIGH, BEST], checkpoint=path, seed=None)
    taken = steps.copy()
    steps.clear()
    assert_same(study, compare(longer, seed=seed))
    assert taken == steps
    assert_same(sq.load(path), study)
    assert [x.name for x in tmp_path.iterdir()] == ["a.nc"]


def test_a_timeout_loses_no_step(tmp_path, steps, ticking):
    call = {"methods": [LOW, BEST], "checkpoint": tmp_path / "a.nc", "batch_size": 6}
    assert "timeout" in str(compare(**call, timeout=0.06))
    study = compare(**call)
    taken = steps.copy()
    steps.clear()
    assert_same(study, compare([LOW, BEST]))
    assert taken == steps


def test_an_interrupted_method_resumes_with_an_unknown_time(tmp_path, monkeypatch):
    run = Batch.run

    def failing(self, should_stop):
        if self.numbers[0] == 6:
            raise KeyboardInterrupt
        run(self, should_stop)

    call = {"checkpoint": tmp_path / "a.nc", "batch_size": 6, "seed": None}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Batch, "run", failing)
        compare(**call)
    so_far = sq.load(tmp_path / "a.nc")
    assert "reference" in str(so_far)
    seed = so_far.results[0].seed
    study = compare(**call)
    assert_same(study, compare(seed=seed))
    assert np.isnan(study.seconds).tolist() == [True, False, False]


def test_unfinished_runs_neither_replace_more_nor_outlive_their_file(tmp_path, ticking):
    path = tmp_path / "a.nc"
    cut = compare([LOW, BEST], checkpoint=path, timeout=0.05)
    assert "e-" not in str(cut).splitlines()[1]  # it agrees at the first time, which says nothing
    compare([LOW, BEST], ntraj=20).save(path)
    with pytest.raises(ValueError, match="which ntraj leaves out"):
        compare([LOW, BEST], checkpoint=path)
    path.unlink()
    assert_same(compare([LOW, BEST], checkpoint=path, seed=2), compare([LOW, BEST], seed=2))


def test_the_table_says_when_few_runs_are_paired():
    assert "2 paired of 12" in str(compare([LOW]) + compare([BEST], ntraj=2))


def test_a_file_of_the_other_kind_or_a_damaged_one_is_refused(tmp_path):
    study, path = compare(), tmp_path / "a.nc"
    study.results[0].save(path)
    with pytest.raises(ValueError, match="holds no comparison"):
        compare(checkpoint=path)
    study.save(path)
    with pytest.raises(ValueError, match="holds a comparison"):
        sq.solve(*small(), checkpoint=path)
    path.write_bytes(path.read_bytes().replace(b'"doubts"', b'"doubtz"'))
    with pytest.raises(ValueError, match="damaged"):
        sq.load(path)


def test_the_table_and_the_dataset_have_every_resolved_setting():
    methods = [
        HIGH,
        sq.HierarchyMPS(2, integrator="tdvp"),
        sq.HierarchyMPS(dt=0.05),
        sq.DirectMPS(3),
    ]
    study = compare(methods)
    data, lines = study.to_xarray(), str(study).splitlines()
    for k, result in enumerate(study.results):
        for name, value in result.method.settings().items():
            if value is not None:
                assert data[name][k] == value
                cell = f"{value:.4g}" if isinstance(value, float) else str(value)
                column = name in lines[0].split() and cell in lines[k + 1].split()
                assert column or f"{name}={value!r}" in lines[k + 1] + lines[5]
    assert data.difference.sel(observable="z")[0].values == pytest.approx(study.difference[0]["z"])
    assert np.isnan(data.entropy[0]).all()
    assert data.order_weight[0, -1].sum() == pytest.approx(1)


def test_convergence_is_drawn_against_what_varies():
    bonds = [sq.HierarchyMPS(bond) for bond in (3, 1, 2)]
    study = compare([LOW, HIGH, *bonds, sq.Exact()])
    axes = study.plot_convergence().axes
    assert [ax.get_xlabel() for ax in axes] == ["max_bond", "order", "seconds"]
    largest = [max(abs(x).max() for x in study.difference[k].values()) for k in (3, 4, 2)]
    assert axes[0].lines[0].get_xydata() == pytest.approx(np.transpose([[1, 2, 3], largest]))
    plt.close("all")
    with pytest.raises(ValueError, match="two methods"):
        compare([LOW]).plot_convergence()


def test_the_table_tells_where_two_values_of_dt_take_the_same_steps():
    methods = [sq.Hierarchy(3, dt=dt) for dt in (0.15, 0.1, 0.05)]
    table = str(sq.compare(*small()[:2], [0, 0.2, 0.4], methods=methods, ntraj=2, seed=1))
    assert "dt=0.15 and dt=0.1 gave the same steps" in table and table.count("same steps") == 1
