"""Fitting candidates, and ranking them by one criterion."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from pyident._support.tasks import map_tasks
from pyident.estimate.blocks.selection.candidate import Candidate
from pyident.estimate.blocks.selection.entry import FittedCandidate, fitted
from pyident.estimate.blocks.selection.neighbours import Move, further
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options

# An error below this share of the output's spread is as good as none.
_EXACT = 1e-5
_FEWEST_INDEPENDENT = 30
_WORTH_A_STEP = 0.5
_REAL_GAIN = 0.02

CRITERION = (
    "n·ln V + k·(2 + (ln n − 2)/κ), and ln n more for a nonlinear model. V is the mean squared "
    "free-run error, κ that error's correlation length, n the number of samples over κ, and k the "
    "number of parameters, with up to one more for a dead time. Each one beyond a third of n "
    "costs 2·ln n more."
)
PREDICTIVE = (
    " With a noise model the middle term is N·ln W + k·ln(n + N), where W is the mean squared "
    "one-step error of all N samples."
)


@dataclass
class Ranking:
    """The candidates tried on one set of records. A `predictive` one also judges predictions."""

    records: Records
    options: Options
    predictive: bool = False
    executor: Executor | None = None
    advance: Callable[..., None] = lambda *_: None
    entries: dict[Candidate, FittedCandidate] = field(default_factory=dict)
    failures: dict[Candidate, str] = field(default_factory=dict)

    def enter(
        self, candidates: Iterable[Candidate], parent: FittedCandidate | None = None
    ) -> list[FittedCandidate]:
        """Fit those not tried before, from `parent` if possible; its hopeless kin are left out."""
        wanted = list(dict.fromkeys(candidates))
        new = [each for each in wanted if each not in self.entries and each not in self.failures]
        names = iter(new)
        outcomes = map_tasks(
            fitted,
            (self.records, self.options),
            [(each, parent) for each in new],
            executor=self.executor,
            advance=lambda: self.advance(str(next(names).structure)),
        )
        for candidate, outcome in zip(new, outcomes, strict=True):
            if outcome.error:
                self.failures[candidate] = outcome.error
            elif outcome.value:
                self.entries[candidate] = outcome.value
        return [self.entries[each] for each in wanted if each in self.entries]

    def best(self, among: Iterable[FittedCandidate] | None = None) -> FittedCandidate | None:
        return next(iter(self.ranked(among)), None)

    def ranked(self, among: Iterable[FittedCandidate] | None = None) -> list[FittedCandidate]:
        entries = list(self.entries.values() if among is None else among)
        return [entries[i] for i in np.argsort(self.criteria(entries), kind="stable")]

    def descend(
        self, entry: FittedCandidate, *moves: Move, within: Callable[[FittedCandidate], bool] = bool
    ) -> FittedCandidate:
        """Make each move in turn to its best neighbour, until none of them finds a better one.

        Nonlinear candidates are costly, and nearly any parameter helps them a little. So there,
        only a real gain justifies a larger one, or another round.
        """
        visited, idle, turn = {entry}, 0, 0

        def real(new: FittedCandidate, old: FittedCandidate) -> bool:
            return not new.curved or float(np.mean(1 - new.one_step / old.one_step)) > _REAL_GAIN

        def improved(candidates: Iterable[Candidate]) -> FittedCandidate | None:
            found = [each for each in self.enter(candidates, entry) if within(each)]
            found = [
                each for each in found if each.parameters <= entry.parameters or real(each, entry)
            ]
            here, *others = self.criteria([entry, *found])
            best = found[int(np.argmin(others))] if found else entry
            return None if best in visited or min(others) > here - _WORTH_A_STEP else best

        while idle < len(moves):
            first, better = entry, improved(moves[turn % len(moves)](entry.candidate))
            while better:
                before, entry = entry, better
                visited.add(entry)
                better = improved(further(before.candidate, entry.candidate))
            again = entry.parameters < first.parameters
            idle = 0 if entry is not first and real(entry, first) else idle + (not again)
            turn += not again
        return entry

    def criteria(self, entries: Sequence[FittedCandidate]) -> list[float]:
        """The figures that CRITERION and PREDICTIVE describe.

        White errors are noise, and Schwarz's price then finds the true structure. Strongly
        correlated ones are more often the plant's own, which no candidate has in full; Akaike's
        price suits that case, until the parameters are too many for the samples.
        """
        if not entries:
            return []
        ny, floor = len(self.records.spread), _EXACT * self.records.spread
        samples = sum(np.isfinite(part.y_matrix).sum() for part in self.records.parts) / ny

        def misfit(errors: np.ndarray) -> float:
            return float(np.sum(np.log(errors**2 + floor**2)))

        memory = min(self.entries.values(), key=lambda each: misfit(each.free_run)).memory
        independent = max(samples / memory, min(samples, _FEWEST_INDEPENDENT))
        price = 2 + max(np.log(independent) - 2, 0) / memory
        room = ny * (independent + self.predictive * samples) / 3
        if self.predictive:
            price = np.log(independent + samples)
        return [
            independent * misfit(each.free_run)
            + self.predictive * samples * misfit(each.one_step)
            + each.price * price
            + (each.curved + 2 * max(each.price - room, 0)) * np.log(independent)
            for each in entries
        ]
