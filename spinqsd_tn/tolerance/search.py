"""The loop: make the most promising move and give its answer, until tol is met or time is up."""

import contextlib
import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.catalogue import Candidates, candidates
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import Ranges
from spinqsd_tn.run.options import Options
from spinqsd_tn.tolerance.controller import Controller
from spinqsd_tn.tolerance.deadline import Deadline, OutOfTimeError, TooSlowError
from spinqsd_tn.tolerance.early_times import early
from spinqsd_tn.tolerance.estimate import Goal, accuracy_of
from spinqsd_tn.tolerance.forecast import Move
from spinqsd_tn.tolerance.progress import Progress, duration
from spinqsd_tn.tolerance.reference import Reference
from spinqsd_tn.tolerance.trials import Trials

OUT_OF_TIME = "the timeout allows no more"
# The shares of the time left that a move may be expected to take. The first leaves a margin. The
# others serve where no move fits, since counted costs may be too high.
_COST_RATIOS = 0.85, 1.1, 1.5, 2, 3
_FOR_THE_FIRST_ANSWER = 0.25  # of the time: a slower method waits until another has answered
_FOR_EARLY_TIMES = 0.1  # of the time, for a coarse run, so that enough is left to refine it
_WORTH_MORE_METHODS = 10  # the expected cost from which further methods are tried
_FOR_A_LATER_METHOD = 0.02  # of the expected cost, for its first run. Judging it takes several more
_AGAINST_NOISE = 0.5  # of a refinement's cost: what a noisy pair may first spend on trajectories
_FOR_THE_REFERENCE = 0.2  # of tol, so that its error hides little
_LONGEST = 24 * 3600  # seconds. With no timeout, a search that is forecast to take longer stops
_QUICK = 10  # seconds. Such a move is made all the same, since the first forecasts are rough

Choice = tuple[Controller, Move]


class Search:
    """One controller for each method, and the choice among their moves.

    Attributes:
        reason: Why tol was missed, if it was.
        needs_more_time: Whether that reason is a lack of time, so that a later call may go on.
    """

    def __init__(
        self,
        problem: Problem,
        methods: Candidates,
        goal: Goal,
        options: Options,
        deadline: Deadline,
    ) -> None:
        self.goal, self.options, self._deadline = goal, options, deadline
        self._note_reason("the settings that were given, or round-off, allow no better")
        self.deadlines = {method: copy.copy(deadline) for method in methods.first}
        self.controllers: list[Controller] = []
        self._later, self._waiting = methods.later, list[Controller]()
        self._answered = False
        self._free = methods.later is not None  # whether it may choose any method
        self._spent = 0.0
        self._start(problem)

    def answers(self, most: float = math.inf) -> Iterator[tuple[Controller, Result, bool]]:
        """After each move: its controller, that one's answer, and whether the search has ended.

        It pauses before a move that would raise its total cost above `most`.
        """
        with Progress(self.options.progress) as progress:
            while choice := (self._next() if self._answered else self._first()):
                controller, move = choice
                if self._spent + move.cost > most:
                    return
                if self._is_hopeless(controller, move):
                    # Those that will never reach tol may still have the best answer to give.
                    self.controllers.remove(controller)
                    self.controllers = [x for x in self.controllers if x.miniature]
                    self._later, self._waiting = None, []
                    continue
                progress.show(controller.seconds_to_go(move))
                self._spent += move.cost
                self._make(controller, move)
                if (answer := controller.answer()) is not None:
                    if self._free and not controller.first.cross_checked:
                        self.reference.offer(answer)
                    progress.error = accuracy_of(answer).worst
                    yield controller, answer, (final := controller.is_final(answer))
                    if final:
                        return

    def rechecked(self, controller: Controller, ensemble: Result) -> tuple[Result, bool]:
        """The answer in the light of a full run made elsewhere, and whether it is final."""
        with contextlib.suppress(OutOfTimeError, TooSlowError):
            controller.recheck(ensemble)
        self._add_rival(controller, controller.is_refuted)
        answer = controller.answer()
        assert answer is not None
        return answer, controller.is_final(answer)

    def _note_reason(self, reason: str, needs_more_time: bool = False) -> None:
        self.reason, self.needs_more_time = reason, needs_more_time

    def _make(self, controller: Controller, move: Move) -> None:
        try:
            controller.advance(move.schedule)
            self._answered = True
            self._add_rival(controller, controller.is_refuted)
            self._add_successor(controller)
        except TooSlowError:
            self._note_reason(OUT_OF_TIME, needs_more_time=True)
        except OutOfTimeError:
            self.controllers = []
            self._note_reason(OUT_OF_TIME, needs_more_time=True)
        except (MemoryError, FloatingPointError) as error:
            self.controllers.remove(controller)
            self._add_rival(controller, isinstance(error, FloatingPointError))
            self._note_reason(f"refining failed: {str(error).rstrip('.')}")
            if not self.controllers and not self._answered:
                raise

    def _add_rival(self, controller: Controller, needed: bool) -> None:
        """Add the same method in a gauge that forgets less. Their forecasts decide between them."""
        if needed and (rival := controller.rival()):
            self.controllers.append(rival)

    def _add_successor(self, controller: Controller) -> None:
        if controller.may_grow and controller.miniature and not self.needs_more_time:
            self._note_reason(f"no other {controller.miniature.name} within reach does better")
        if successor := controller.successor():
            self.controllers.append(successor)

    def _is_hopeless(self, controller: Controller, move: Move) -> bool:
        estimate, seconds = controller.estimate, controller.seconds_to_go(move)
        if self.options.deadline < math.inf or estimate is None or not estimate.complete:
            return False
        if hopeless := seconds > _LONGEST and estimate.trials.deadline.seconds(move.cost) > _QUICK:
            needed = duration(seconds)
            reason = f"going on would take {needed} or so, which needs a timeout that allows it"
            self._note_reason(reason, needs_more_time=True)
        return hopeless

    def _start(self, problem: Problem) -> None:
        self.problem, self.controllers, refusals = problem, [], []
        self.reference = Reference(Ranges.of(problem))  # the other methods' answers go there
        if not self._free:
            self.reference = reference_for(problem, self.goal.tol, self.options)
        for method, deadline in self.deadlines.items():
            try:
                self.controllers.append(self._controller(method, deadline))
            except ValueError as refusal:  # it needs too many steps, or lacks a term
                refusals.append(refusal)
        if not self.controllers:
            raise refusals[0]

    def _controller(self, method: Method, deadline: Deadline) -> Controller:
        trials = Trials(self.problem, self.options, deadline)
        return Controller(trials, method, self.goal, self.reference, self._free)

    def _first(self) -> Choice | None:
        """The first move. It covers only early times if the coarsest run has proved too slow."""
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
        if choice and self._let_more_join(choice[1].total_cost):
            choice = self._best()
        if not (choice and choice[1].refines):
            return choice
        # Noise in any method's pairs may be all that speaks for this move.
        moves = [(x, move) for x in self.controllers for move in x.moves_against_noise()]
        cheap = [x for x in moves if x[1].cost < _AGAINST_NOISE * choice[1].cost]
        return min(cheap, key=lambda x: x[1].cost, default=choice)

    def _let_more_join(self, expected_cost: float) -> bool:
        """Add the methods whose first run is cheap beside the expected cost. True if any is."""
        if self._later and expected_cost > _WORTH_MORE_METHODS:
            for method in self._later(self.problem):
                with contextlib.suppress(ValueError):  # it needs too many steps
                    self._waiting.append(self._controller(method, copy.copy(self._deadline)))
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
            self._note_reason(OUT_OF_TIME, needs_more_time=True)
        return None

    def _affordable(self, ratio: float) -> list[Choice]:
        """Each controller's best move that costs at most `ratio` times its budget."""
        choices = []
        for controller in self.controllers:
            if ratio > 1 and controller.trials.deadline.overrun:  # its costs are not too high
                continue
            if controller.is_beaten_by(self.controllers):
                continue
            budget = ratio * controller.budget
            if (move := controller.next_move(budget)) and move.cost <= budget:
                choices.append((controller, move))
        return choices


def _rank(choice: Choice) -> tuple[float, float]:
    """Lower is better: the least error, and among those that reach tol, the cheapest way."""
    controller, move = choice
    hidden = math.prod(knob.hidden_cost for knob in controller.first.knobs)
    return move.error, move.total_cost * hidden


def reference_for(problem: Problem, tol: float, options: Options) -> Reference:
    """A search among the methods that need no cross-check. It starts when it is first asked."""

    @cache
    def search() -> Search:
        methods = Candidates(candidates(problem, None, False, False).first)
        bare = replace(options, keep=frozenset(), bath_spins=False, progress=False, batch_size=None)
        deadline = Deadline(options.deadline, patient=True)
        return Search(problem, methods, Goal(_FOR_THE_REFERENCE * tol), bare, deadline)

    def answers(cost: float) -> Iterator[tuple[Result, bool]]:
        return ((answer, final) for _, answer, final in search().answers(cost))

    return Reference(Ranges.of(problem), answers)
