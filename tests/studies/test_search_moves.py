"""What the search for `tol` plans where trajectories at two bonds drift apart."""

import math

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.run.options import Options
from spinqsd_tn.tolerance.controller import Controller
from spinqsd_tn.tolerance.convergence import Pair
from spinqsd_tn.tolerance.deadline import Deadline
from spinqsd_tn.tolerance.estimate import Goal, TrialSchedule
from spinqsd_tn.tolerance.levels import LevelChoice
from spinqsd_tn.tolerance.options import options_of
from spinqsd_tn.tolerance.reference import Reference
from spinqsd_tn.tolerance.trials import Trials
from tests.cases import PAULI, golden


def judged(bonds, ntraj):
    """A search that has set the first bond against the others, and judged the step there."""
    problem = Problem.parse(golden(16), [1, 0], np.linspace(0, 24, 13), PAULI)
    options = Options.parse(seed=1, device="cpu", dtype="complex64")
    trials = Trials(problem, options, Deadline(math.inf))
    given = sq.HierarchyMPS(readout="conditional", level_weight=0.3)
    search = Controller(trials, given, Goal(1e-5), Reference(trials.ranges), True)
    first, *finer = (search.first.method.changed(max_bond=x, dt=0.5) for x in bonds)
    pairs = [Pair("max_bond", first, x, x.max_bond / bonds[0], ntraj) for x in finer]
    step = Pair(search.knobs[0].name, first.changed(dt=1.0), first, 2, ntraj)
    search.advance(TrialSchedule(finer[-1], ntraj, (step, *pairs)))
    return search


def next_pairs(search, knob):
    options = options_of(search.knobs[knob], search.estimate, None)
    return [x.add_pair(search.estimate.schedule).pairs[-1] for x in options if x.add_pair]


def test_a_larger_bond_is_judged_by_the_nearest_one_that_is_well_below_it():
    pairs = next_pairs(judged([2, 6, 7], 16), 1)
    coarse = {x.fine.max_bond: x.coarse.max_bond for x in pairs if x.fine.max_bond > 7}
    assert set(coarse.values()) == {2, 6, 7}
    for bond, found in coarse.items():
        assert found == max(x for x in (2, 6, 7) if 1.8 * x <= bond)
    assert all(x.factor == pytest.approx(x.fine.max_bond / x.coarse.max_bond) for x in pairs)


def test_a_step_is_judged_again_at_a_middle_bond_that_has_its_trajectories_already():
    pairs = next_pairs(judged([2, 6, 8], 16), 0)
    assert (6, 1, 6, 0.5) in [(a.max_bond, a.dt, b.max_bond, b.dt) for _, a, b, *_ in pairs]


def test_the_spread_of_levels_is_forecast_at_each_time():
    search = judged([3, 12], 512)
    last = search.estimate.schedule.method
    plain = search.estimate.noise(last)
    levels = LevelChoice(search.estimate, None).sampling(last, plain)
    forecast = levels.noise.spread[:, 1:] / plain.spread[:, 1:]
    results = search.trials.get(levels.method, 8192), search.trials.results[last]
    with_levels, without = (np.array([*x.stderr.values()])[:, 1:] * x.ntraj**0.5 for x in results)
    assert forecast.max() > 1.5 * forecast.min()
    assert with_levels / without == pytest.approx(forecast, rel=0.3)


def test_only_a_noisy_pair_is_tripled_before_a_refinement():
    search = judged([3, 6], 16)
    for noise, expected in (0.1, set()), (0.9, {("dt", 48), ("max_bond", 48)}):
        biases = search.estimate.biases
        biases.update({knob: bias._replace(noise=noise) for knob, bias in biases.items()})
        moves = search.moves_against_noise()
        assert {(x.schedule.pairs[-1][0], x.schedule.pairs[-1].ntraj) for x in moves} == expected
        assert all(x.cost > 0 and not x.refines for x in moves)


def test_no_move_leads_back_to_runs_that_were_judged_before():
    search = judged([3, 6], 16)
    before, move = search.estimate, search.next_move(math.inf)
    search.advance(move.schedule)
    search.estimate = before
    assert search.next_move(math.inf) != move
