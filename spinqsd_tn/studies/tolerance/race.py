"""The searches of several methods on one problem: always the most promising one advances."""

import math
from collections.abc import Iterator

from spinqsd_tn.methods.base import Method
from spinqsd_tn.results.result import Result
from spinqsd_tn.studies.tolerance.policy import Move, opening, propose
from spinqsd_tn.studies.tolerance.search import Search
from spinqsd_tn.studies.tolerance.trials import OutOfTimeError, Trials

_HOPELESS = 2.0  # a move that costs this many times what the timeout leaves is not started
OUT_OF_TIME = "the timeout allows no more"


class Race:
    """Afterwards, `won` says whether the last answer meets tol, and else `reason` says why not."""

    def __init__(
        self, trials: Trials, methods: list[Method], tol: float, ntraj: int | None
    ) -> None:
        self.trials, self.tol = trials, tol
        self.searches, refusals = list[Search](), []
        for method in methods:
            try:
                search = Search(trials, method, tol, ntraj)
                opening(search, tol)
                self.searches.append(search)
            except ValueError as refusal:  # it needs too many steps
                refusals.append(refusal)
        if not self.searches:
            raise refusals[0]
        self.won, self.reason = False, "the settings that were given, or round-off, allow no better"
        self._errors: dict[Search, float] = {}

    def entry_cost(self) -> float:
        """What is still to pay for a first answer with an estimate. Nothing, if all have ended."""
        return min((opening(search, self.tol).cost for search in self.searches), default=0.0)

    def answers(self) -> Iterator[tuple[Search, Result]]:
        """One after each move."""
        while not self.won and (choice := self._choose()) is not None:
            search, move = choice
            try:
                search.advance(move.plan)
            except OutOfTimeError:
                self.searches, self.reason = [], OUT_OF_TIME
            except (MemoryError, FloatingPointError) as error:
                self.searches.remove(search)
                self.reason = f"refining failed: {str(error).rstrip('.')}"
                if not self.searches and not self.trials.results:
                    raise
            if (answer := search.answer()) is not None:
                assert answer._accuracy is not None
                self._errors[search] = answer._accuracy.worst
                self.won = answer._accuracy.met and not propose(search, self.tol, math.inf)
                yield search, answer

    def _choose(self) -> tuple[Search, Move] | None:
        """Where the time will not do for tol, aim at the best that it will do for."""
        limit, aim, best = self.trials.clock.limit(), self.tol, None
        reached = min([*self._errors.values(), *(x.widths.max() for x in self.searches)], default=0)
        while moves := [(x, move) for x in self.searches if (move := propose(x, aim, limit))]:
            best = min(moves, key=lambda entry: (entry[1].cost > limit, entry[1].outlook))
            aim *= 2
            if best[1].outlook <= limit or aim > 0.7 * reached:
                break
        if best is not None and self.trials.results and best[1].cost > _HOPELESS * limit:
            self.reason = OUT_OF_TIME
            return None
        return best
