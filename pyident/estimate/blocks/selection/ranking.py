"""Fitting candidates, and ranking them by one criterion."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from pyident._support.tasks import map_tasks
from pyident.estimate.blocks.disturbed import best_under_disturbance
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.selection.entry import Candidate, FittedCandidate, fitted
from pyident.estimate.blocks.selection.neighbours import Move, further
from pyident.estimate.core.records import Records

_WORTH_A_STEP = 0.5
_WHITE = 2.0

_TERMS = (
    "k counts the parameters, and one more for a model that does not settle. "
    "A dead time of d samples adds 2·ln d, and each fitted initial state 2."
)
_SCHWARZ = (
    "Schwarz's, −2·ln L + k·ln N, where L is the likelihood of the N samples under the model and "
    f"its disturbance. {_TERMS}"
)
_FREE_RUN = (
    "{}, n·ln V + k·{}, where V is the mean squared free-run error, and n the number of samples "
    f"over that error's correlation length. {_TERMS}"
)


@dataclass
class Ranking:
    """The candidates tried on the records and options of `blank`, whose structure plays no part.

    `pilot` lends its disturbances to the first of them. With `approximate`, the errors are the
    models' own, so that none of them is true. A `provisional` winner has yet to get its noise.
    """

    blank: BlockEstimable
    pilot: FittedCandidate | None = None
    approximate: bool = False
    provisional: bool = False
    executor: Executor | None = None
    advance: Callable[..., None] = lambda *_: None
    entries: dict[Candidate, FittedCandidate] = field(default_factory=dict)
    failures: dict[Candidate, str] = field(default_factory=dict)

    @property
    def records(self) -> Records:
        return self.blank.records

    @property
    def disturbed(self) -> bool:
        """Whether each candidate gets a model of its disturbances."""
        return self.blank.options.disturbance

    @property
    def description(self) -> str:
        if not self._by_free_run:
            return _SCHWARZ
        return _FREE_RUN.format(
            *(("Akaike's", "2·n/(n − k − 1)") if self._by_akaike else ("Schwarz's", "ln n"))
        )

    def enter(
        self,
        candidates: Iterable[Candidate],
        parent: FittedCandidate | None = None,
        afresh: bool = False,
    ) -> list[FittedCandidate]:
        """Fit those not tried before, from `parent` if possible; its hopeless kin are left out."""
        wanted = list(dict.fromkeys(candidates))
        new = [each for each in wanted if each not in self.entries and each not in self.failures]
        names = iter(new)
        outcomes = map_tasks(
            fitted,
            self.blank,
            [(each, parent or self.pilot, afresh or not parent) for each in new],
            executor=self.executor,
            threads=True,
            advance=lambda: self.advance(str(next(names).structure)),
        )
        for candidate, outcome in zip(new, outcomes, strict=True):
            if outcome.error:
                self.failures[candidate] = outcome.error
            elif outcome.value:
                self.entries[candidate] = outcome.value
        return [self.entries[each] for each in wanted if each in self.entries]

    def reconsidered(self, entry: FittedCandidate) -> FittedCandidate:
        """With its disturbances and its start chosen for itself, and not for its parent."""
        if not self.disturbed or entry is self.pilot:
            return entry
        old = entry.fitted
        found = best_under_disturbance(old.estimable, old.estimate, scan=False)
        if np.isfinite(found.deviance):
            entry = FittedCandidate.of(replace(found, rivals=found.rivals or old.rivals))
        self.entries[entry.candidate] = self.pilot = entry
        return entry

    def again(self, entries: Sequence[FittedCandidate], parent: FittedCandidate) -> None:
        """Fit these once more, from another parent, and keep the better fit of each."""
        for old in entries:
            del self.entries[old.candidate]
        self.enter((each.candidate for each in entries), parent, afresh=True)
        for old in entries:
            self.failures.pop(old.candidate, None)
            self.entries[old.candidate] = (
                self.best([old, self.entries.get(old.candidate, old)]) or old
            )

    def best(self, among: Iterable[FittedCandidate] | None = None) -> FittedCandidate | None:
        return next(iter(self.ranked(among)), None)

    def ranked(self, among: Iterable[FittedCandidate] | None = None) -> list[FittedCandidate]:
        entries = list(self.entries.values() if among is None else among)
        return [entries[i] for i in np.argsort(self.criteria(entries), kind="stable")]

    def descend(self, entry: FittedCandidate, *moves: Move) -> FittedCandidate:
        """Make each move in turn to its best neighbour, until none of them finds a better one."""
        visited, idle, turn = {entry}, 0, 0

        def improved(candidates: Iterable[Candidate]) -> FittedCandidate | None:
            found = self.enter(candidates, entry)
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
            idle = idle + 1 if entry is first else 0
            turn += not again
        return entry

    def criteria(self, entries: Sequence[FittedCandidate]) -> list[float]:
        """The figures that `description` tells of."""
        memory, found = self._memory, []
        n, akaike = self.records.counts.sum() / memory, self._by_akaike
        for each in entries:
            k, estimable = each.parameters + (not each.settles), each.fitted.estimable
            price = 2 * n / max(n - k - 1, 1) if akaike else np.log(n)
            others = 2 * np.sum(np.log(each.reaches)) + 2 * estimable.loose.sum()
            found.append(float(each.deviance / memory + k * price + others))
        return found

    @property
    def _memory(self) -> float:
        """How many samples count as one."""
        if not (self._by_free_run and self.entries):
            return 1.0
        return min(self.entries.values(), key=lambda each: each.deviance).memory

    @property
    def _by_akaike(self) -> bool:
        """White errors are noise, and then Schwarz's price finds the true structure."""
        return self.approximate and self._memory > _WHITE

    @property
    def _by_free_run(self) -> bool:
        return not self.disturbed and self.blank.noise is None
