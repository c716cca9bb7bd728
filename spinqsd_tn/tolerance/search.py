"""The loop: make the most promising move and give its answer, until tol is met or time is up."""

import contextlib
import math
from collections.abc import Iterator

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.result import Result
from spinqsd_tn.tolerance.checkpoint import Checkpoint
from spinqsd_tn.tolerance.choice import Candidates
from spinqsd_tn.tolerance.controller import Controller
from spinqsd_tn.tolerance.deadline import Deadline, OutOfTimeError, TooSlowError
from spinqsd_tn.tolerance.early_times import early
from spinqsd_tn.tolerance.forecast import Move
from spinqsd_tn.tolerance.trials import Trials

OUT_OF_TIME = "the timeout allows no more"
# The shares of the time left that a move may be expected to take. The first leaves a margin. The
# others serve where no move fits, since counted costs may be too high.
_COST_RATIOS = 0.85, 1.1, 1.5, 2, 3
_FOR_THE_FIRST_ANSWER = 0.25  # of the time: a slower method waits until another has answered
_FOR_EARLY_TIMES = 0.1  # of the time, for a coarse run, so that enough is left to refine it
_WORTH_MORE_METHODS = 10  # an expected cost
_FOR_A_LATER_METHOD = 0.02  # of the expected cost, for its first run. Judging it takes several more

Choice = tuple[Controller, Move]


class Search:
    """It has one controller for each method. Afterwards, `reason` says why tol was missed."""

    def __init__(
        self,
        problem: Problem,
        methods: Candidates,
        tol: float,
        ntraj: int | None,
        checkpoint: Checkpoint,
    ) -> None:
        self.tol, self.ntraj, self.checkpoint = tol, ntraj, checkpoint
        self.reason = "the settings that were given, or round-off, allow no better"
        self.deadlines = {method: self._deadline() for method in methods.first}
        self.controllers: list[Controller] = []
        self._later, self._waiting = methods.later, list[Controller]()
        self._answered, self._free = False, methods.later is not None  # to choose any method
        self._start(problem)

    def answers(self) -> Iterator[tuple[Controller, Result, bool]]:
        """After each move: whose it was, their answer, and whether that ends the search."""
        while choice := (self._next() if self._answered else self._first()):
            controller, move = choice
            try:
                controller.advance(move.plan)
                self._answered = True
            except TooSlowError:
                self.reason = OUT_OF_TIME
            except OutOfTimeError:
                self.controllers, self.reason = [], OUT_OF_TIME
            except (MemoryError, FloatingPointError) as error:
                self.controllers.remove(controller)
                self.reason = f"refining failed: {str(error).rstrip('.')}"
                if not self.controllers and not self._answered:
                    raise
            if (answer := controller.answer()) is not None:
                final = controller.is_final(answer)
                yield controller, answer, final
                if final:
                    return

    def _start(self, problem: Problem) -> None:
        self.problem, self.controllers, refusals = problem, [], []
        for method, deadline in self.deadlines.items():
            try:
                self.controllers.append(self._controller(method, deadline))
            except ValueError as refusal:  # it needs too many steps, or lacks a term
                refusals.append(refusal)
        if not self.controllers:
            raise refusals[0]

    def _controller(self, method: Method, deadline: Deadline) -> Controller:
        trials = Trials(self.problem, self.checkpoint.options, self.checkpoint.folder, deadline)
        return Controller(trials, method, self.tol, self.ntraj, self._free)

    def _deadline(self) -> Deadline:
        return Deadline(self.checkpoint.options.deadline, bool(self.checkpoint.options.checkpoint))

    def _first(self) -> Choice | None:
        """An answer at all times. Only if the coarsest has proved too slow, at the early ones."""
        choices = [(x, x.first_move(x.budget)) for x in self.controllers]
        if safe := [(x, m) for x, m in choices if m.cost <= _FOR_THE_FIRST_ANSWER * x.budget]:
            return min(safe, key=_rank)
        if not choices:
            return None
        controller, move = min(choices, key=lambda choice: choice[1].cost)
        if controller.trials.deadline.overrun and move.cost > controller.budget:
            if len(self.problem.times) == 2:
                return None
            self._start(early(self.problem, _FOR_EARLY_TIMES * controller.budget / move.cost))
            return self._first()
        return controller, move

    def _next(self) -> Choice | None:
        choice = self._best()
        return self._best() if choice and self._let_more_join(choice[1].total_cost) else choice

    def _let_more_join(self, expected_cost: float) -> bool:
        """Those whose trial costs little beside what the search is expected to. True if any did."""
        if self._later and expected_cost > _WORTH_MORE_METHODS:
            for method in self._later(self.problem):
                with contextlib.suppress(ValueError):  # it needs too many steps
                    self._waiting.append(self._controller(method, self._deadline()))
            self._later = None
        affordable = _FOR_A_LATER_METHOD * expected_cost
        joining = [x for x in self._waiting if x.first_move(math.inf).cost < affordable]
        self._waiting = [x for x in self._waiting if x not in joining]
        self.controllers += joining
        return bool(joining)

    def _best(self) -> Choice | None:
        if all(x.budget == math.inf for x in self.controllers):
            return min(self._affordable(1), key=_rank, default=None)
        # Against a timeout, one answer gets its error bar before another method is tried.
        judged = any(x.estimate and x.estimate.complete for x in self.controllers)
        for ratio in _COST_RATIOS:
            if choices := self._affordable(ratio):
                begun = [(x, move) for x, move in choices if x.estimate and not judged]
                return min(begun or choices, key=_rank)
        if any(x.next_move(math.inf) for x in self.controllers):
            self.reason = OUT_OF_TIME
        return None

    def _affordable(self, ratio: float) -> list[Choice]:
        """Each controller's best move that costs at most `ratio` times its budget."""
        found = []
        for controller in self.controllers:
            if ratio > 1 and controller.trials.deadline.overrun:  # its costs are not too high
                continue
            budget = ratio * controller.budget
            if (move := controller.next_move(budget)) and move.cost <= budget:
                found.append((controller, move))
        return found


def _rank(choice: Choice) -> tuple[float, float]:
    """Lower is better: the least error, and among those that reach tol, the cheapest way."""
    controller, move = choice
    return move.error, move.total_cost * controller.first.hidden_cost
