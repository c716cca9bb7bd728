"""The choice of the next move.

Like the step controller of an ODE solver, it extrapolates each measured error at its order. Of all
values of the knobs and of ntraj, the *target* is the cheapest that is expected to meet tol, or if
the budget allows none, the most accurate. A move goes a safe part of the way there, and then the
target is chosen again.
"""

import itertools
import math
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.dynamics.costs import Cost
from spinqsd_tn.tolerance.estimate import ErrorEstimate, TrialSchedule
from spinqsd_tn.tolerance.levels import LevelChoice, Sampler
from spinqsd_tn.tolerance.options import NEGLIGIBLE, Option, options_of

FEWEST_NTRAJ = 8  # that are worth starting: they fill a vector of the CPU
_LEAST_FOR_SAMPLING = 0.2  # of tol; less would take over 25 times the trajectories
_WORTH_LEVELS = 10  # the cost from which a `Multilevel` is considered
_SPARE_NTRAJ = 1.03  # times the needed number, since more samples change the spread a little
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 6  # of ntraj in one move, so that the spread is well known


class Move(NamedTuple):
    schedule: TrialSchedule
    cost: float  # in the unit of `dynamics.costs`, about a second of one core
    error: float  # that is expected at the target, and at least tol
    total_cost: float  # of the whole way there
    refines: bool = False  # whether it runs a finer value of a knob


class Target(NamedTuple):
    error: float
    cost: float
    options: tuple[Option, ...]  # one for each knob
    ntraj: int
    sampling: Sampler


class Forecast:
    def __init__(
        self, estimate: ErrorEstimate, ntraj: int | None, budget: float, levels: LevelChoice | None
    ) -> None:
        self.estimate, self.ntraj, self.budget, self.levels = estimate, ntraj, budget, levels
        self.trials, self.tol = estimate.trials, estimate.tol
        self.noise = estimate.noise(estimate.schedule.method)
        most_ntraj = None if estimate.goal.only_chooses_settings else ntraj
        self.options = [options_of(knob, estimate, most_ntraj) for knob in estimate.knobs]
        self.aim = self._aim()
        self._errors: dict[tuple[int, int], np.ndarray] = {}

    def move(self, visited: Container[TrialSchedule]) -> Move | None:
        """Towards the best target that does not lead back, which might go on for ever."""
        moves = map(self._towards, self._targets())
        return next((x for x in moves if x is None or x.schedule not in visited), None)

    def _towards(self, target: Target) -> Move | None:
        """Knobs are judged and refined on a few trajectories. The rest are computed last."""
        schedule, refines = self._start(target.options), False
        if pending := [option for option in target.options if option.add_pair]:
            option = min(pending, key=self._priority)
            add_pair = (option.nearer or option).add_pair
            assert add_pair is not None
            schedule, refines = add_pair(schedule), option.refines
        elif target.cost and not self.estimate.goal.only_chooses_settings:
            method, _, _, fewest = target.sampling
            most = _MOST_GROWTH * max(self.trials.ntraj_of(method), self.estimate.schedule.ntraj)
            ntraj = target.ntraj if self.ntraj else min(target.ntraj, max(most, math.ceil(fewest)))
            sampled_by = None if method == schedule.method else method
            schedule = schedule._replace(ntraj=ntraj, sampled_by=sampled_by)
        else:
            return None
        cost = self.trials.cost(schedule.counts())
        return Move(schedule, cost, target.error, target.cost, refines)

    def _targets(self) -> list[Target]:
        choices = list(itertools.product(*self.options))
        if self.budget == math.inf:  # those whose bias alone misses the aim need no price
            choices = [x for x in choices if (self._bias(x) < self.aim).all()] or choices[-1:]
            if not self.trials.plan(self.estimate.schedule.method).sampled:
                choices = [x for x in choices if not self._goes_too_far(x)]
        targets = (target for options in choices for target in self._priced(options))
        return sorted(targets, key=lambda target: (target.error, target.cost))

    def _goes_too_far(self, options: tuple[Option, ...]) -> bool:
        """Whether one knob could stop at the finer value before, and the aim still be met."""
        for k, (option, listed) in enumerate(zip(options, self.options, strict=True)):
            coarser = [x for x in listed if 1 < x.factor < option.factor][-1:]
            if (
                coarser
                and (self._bias((*options[:k], *coarser, *options[k + 1 :])) < self.aim).all()
            ):
                return True
        return False

    def _priced(self, options: tuple[Option, ...]) -> Iterator[Target]:
        """The targets with these options: by plain sampling, and by levels where those may pay."""
        schedule, cost = self._start(options), 0.0
        for option in options:
            if option.add_pair:
                schedule = option.add_pair(schedule)
                cost += option.knob.extra_cost(schedule.pairs[-1])
        cost += self.trials.cost(counts := schedule.counts())
        if cost > self.budget:
            return
        plain = Sampler(schedule.method, self.trials.price(schedule.method), self.noise)
        if target := self._sampled(options, plain, counts[schedule.method], cost):
            yield target
        if not (target and self.levels):
            return
        worth = target.cost > _WORTH_LEVELS or self.estimate.schedule.sampled_by
        levels = self.levels.sampling(schedule.method, self.noise) if worth else None
        if levels and (target := self._sampled(options, levels, 0, cost)):
            yield target

    def _sampled(
        self, options: tuple[Option, ...], sampling: Sampler, planned: int, cost: float
    ) -> Target | None:
        """With the ntraj that the aim needs or the budget allows. None if too few fit."""
        (method, price, noise, fewest), bias = sampling, self._bias(options)
        have, room = max(planned, self.trials.ntraj_of(method)), self.aim - bias
        needed = self.ntraj or noise.ntraj_for(room if room.min() > 0 else self.aim / 2)
        ntraj = self._affordable_ntraj(have, needed, price, self.budget - cost)
        if ntraj < max(fewest, 1):
            return None
        error = bias + noise.error(ntraj)
        met = ntraj >= needed and (error <= self.aim).all()
        cost += price.of(ntraj - have) if ntraj > have else 0
        missed = max(error.max(), math.nextafter(self.tol, math.inf))  # behind all that meet it
        return Target(self.tol if met else missed, cost, options, ntraj, sampling)

    def _affordable_ntraj(self, have: int, needed: float, price: Cost, budget: float) -> int:
        if have >= needed:
            return have
        wanted = self.ntraj or math.ceil(max(_SPARE_NTRAJ * needed, _LEAST_GROWTH * have))
        affordable = (budget - price.shared) / price.each
        if wanted - have <= affordable:
            return wanted
        return have + int(affordable) if affordable >= FEWEST_NTRAJ else have

    def _aim(self) -> np.ndarray:
        """tol, unless the errors that no move can lower leave too little of it."""
        fixed = self.estimate.fixed + (self.noise.error(self.ntraj) if self.ntraj else 0)
        for options in self.options:
            if not options[-1].refines:
                fixed = fixed + min((option.error for option in options), key=np.max)
        if fixed.max() <= self.tol * (1 - (NEGLIGIBLE if self.ntraj else _LEAST_FOR_SAMPLING)):
            return np.full_like(fixed, self.tol)
        return fixed + max(self.tol, self.estimate.round_off.max()) / 2

    def _bias(self, options: tuple[Option, ...]) -> np.ndarray:
        step = next((x for x in options if x.knob.PART == "step"), None)
        return sum((self._error(option, step) for option in options), self.estimate.fixed)

    def _error(self, option: Option, step: Option | None) -> np.ndarray:
        """As it would be reported. Hundreds of combinations have the same two options."""
        if (key := (id(option), id(step))) not in self._errors:
            growth = self.estimate.growth(option.knob, step.start, step.factor) if step else 1
            self._errors[key] = self.estimate.reported(option.knob, growth * option.error)
        return self._errors[key]

    def _start(self, options: tuple[Option, ...]) -> TrialSchedule:
        """The schedule from which these options are reached, with no trajectories yet."""
        method = self.estimate.schedule.method
        for option in options:
            method = option.knob.with_value_of(method, option.start)
        return TrialSchedule(method, 0, self.estimate.schedule.pairs)

    def _priority(self, option: Option) -> int:
        """The lowest is judged first."""
        far = option.factor > option.knob.MAX_FACTOR  # and so spoils the other estimates
        if not self.estimate.biases[option.knob].measured:
            # Against a timeout, an error bar comes before a finer answer.
            waits = option.knob.judged_last and self.budget == math.inf
            return 5 if waits else 0 if far else 1
        return 2 if far else 3 if option.refines else 4
