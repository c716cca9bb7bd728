import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.run.batch import Batch
from tests.cases import small
from tests.methods.lindblad import OPTIONS, Whole, open_model
from tests.packages import needs, qutip
from tests.reference import random_model, random_state

RNG = np.random.default_rng(3)
A, B = RNG.normal(size=(2, 2, 4)).view(complex) / 2
STATE, TIMES, DELAYS = random_state(1, 2), [0, 0.4], [0, 0.2, 0.5]
MODELS = {
    "closed": lambda: random_model(1, d=2, j=[0.5, 1], pure=True),
    "open": lambda: open_model(1, j=[0.5, 1], drive=True, loss=True),
}


def by_qutip(model):
    whole = Whole(model)
    problem = whole.liouvillian, whole.start(STATE), TIMES, DELAYS, []
    return qutip.correlation_2op_2t(*problem, *map(whole.on_system, (A, B)), options=OPTIONS)


@pytest.mark.parametrize(
    ("name", "method"), [("closed", None), ("closed", sq.DirectMPS()), ("open", None)], ids=str
)
def test_with_no_sampling_it_is_that_of_qutip(name, method):
    model = MODELS[name]()
    data = sq.correlation(model, STATE, TIMES, DELAYS, A, B, method=method, tol=1e-6)
    assert data.value.dims == data.error.dims == ("time", "tau")
    assert (data.ntraj == 1).all()
    assert max(abs(data.value - by_qutip(model)).max(), data.error.max()) < 1e-6


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "method",
    [
        sq.HierarchyMPS(readout="conditional"),
        sq.HierarchyMPS(readout="controlled", dt=0.025),  # its noise is below the default's bias
        sq.DirectMPS(readout="nonlinear"),
    ],
    ids=repr,
)
@pytest.mark.covering(1)
def test_sampled_it_is_within_its_error(name, method):
    model = MODELS[name]()
    data = sq.correlation(model, STATE, TIMES, DELAYS, A, B, method=method, ntraj=1000, seed=1)
    assert data.stderr.max() < 0.02
    gap = abs(data.value - by_qutip(model))
    assert (gap < 3 * data.stderr + 1e-9).all()
    assert (gap < data.error + 1e-9).all()


def test_pulses_at_t_act_before_b_and_later_ones_on_both_branches():
    model = open_model(1, j=[0.5], pulses=True, channels=True)
    whole, t = Whole(model), np.nextafter(0.3, 0)
    rho = whole.on_system(B) * whole.path(whole.start(STATE), [0, 0.3])[-1]
    later = whole.path(rho, [0.3 + 1e-13, 1])[-1]
    data = sq.correlation(model, STATE, [0, t], [0, 0.7], A, B, tol=1e-7)
    expected = [(whole.on_system(A) * x).tr() for x in (rho, later)]
    assert data.value.values[1] == pytest.approx(expected, abs=1e-7)


def test_one_batch_gives_all_the_delays_of_a_time(monkeypatch):
    steps, run = [], Batch.run
    monkeypatch.setattr(Batch, "run", lambda *x: steps.append(len(x[0].job.grid)) or run(*x))
    problem = small(np.inf)[0], STATE, [0, 1, 2], np.arange(21) / 10
    sq.correlation(*problem, A, B, method=sq.DirectMPS(dt=0.1))
    assert steps == [20, 30, 40]


@needs("cloudpickle")
def test_it_resumes_from_a_folder_and_runs_on_an_executor(tmp_path, monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    monkeypatch.setattr("spinqsd_tn.run.ledger.WORTH_SAVING", 0)
    problem = MODELS["open"](), STATE, TIMES, DELAYS, A, B
    call = {"method": sq.DirectMPS(), "checkpoint": tmp_path / "parts"}
    first = sq.correlation(*problem, **call, ntraj=4)
    with ThreadPoolExecutor(1) as executor:
        more = sq.correlation(*problem, **call, ntraj=8, executor=executor)
    whole = sq.correlation(*problem, method=sq.DirectMPS(), ntraj=8, seed=int(first.seed))
    assert abs(more.value - whole.value).max() < 1e-6
    with pytest.raises(ValueError, match="holds another run"):
        sq.correlation(*problem[:5], A, **call, ntraj=8)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"taulist": [-1, 0]}, "taulist must list delays"),
        ({"taulist": []}, "taulist must list delays"),
        ({"tlist": [0, np.inf]}, "tlist must be finite"),
        ({"B": np.eye(3)}, "B has shape"),
        ({"keep_runs": True}, "correlation takes no argument 'keep_runs'"),
    ],
)
def test_bad_arguments_are_refused_by_name(changed, message):
    call = {"tlist": TIMES, "taulist": DELAYS, "A": A, "B": B} | changed
    with pytest.raises((TypeError, ValueError), match=message):
        sq.correlation(small()[0], STATE, **call)


def test_a_result_that_no_memory_holds_is_refused_at_once():
    many = np.arange(10**6)
    with pytest.raises(MemoryError, match="1,000,000 times in tlist and 1,000,000 delays"):
        sq.correlation(small()[0], STATE, many, many, A, B)
