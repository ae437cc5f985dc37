"""One calibration from start to end: the search, and then the binary's word on its result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from pyident._support.errors import RunError
from pyident._support.names import listed
from pyident._support.progress import progress
from pyident.engine.integrators import Scheme
from pyident.estimate.core import interruption
from pyident.estimate.physical.candidate import Candidate
from pyident.estimate.physical.confirm import acting_by_jumps
from pyident.estimate.physical.objective import Objective, Tally
from pyident.estimate.physical.routes import RunRoute, TwinRoute, TwinTrials
from pyident.estimate.physical.search import Search
from pyident.plants.plant import Plant
from pyident.plants.trials import Trials

# A difference between twin and binary matters if it exceeds both of these.
_OF_THE_SPREAD, _OF_THE_RESIDUALS = 5e-4, 0.2
_SIGNIFICANT = 10.0  # a gain in the score that chance does not give


@dataclass
class Job:
    """`scheme` is the twin's, while the twin is trusted at the optimum.

    `gap` is the RMS by which the binary differs from the twin there, for each output. With
    `spares_twin`, the plant has a twin, but its binary is the faster way to the optimum.
    """

    plant: Plant
    trials: Trials
    search: Search
    spares_twin: bool = False
    scheme: Scheme | None = None
    gap: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def objective(self) -> Objective:
        return self.search.objective

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        """The size by which to judge a change of each entry of θ, in the parameter's unit."""
        unknowns = self.objective.unknowns
        usual = np.maximum(np.abs(unknowns.own), self.trials.floor)[unknowns.source]
        return np.maximum(np.abs(unknowns.natural(theta)), usual * ~unknowns.logarithmic)

    def run(self) -> Candidate:
        search = self.search
        try:
            with interruption.watched(), progress(f"Calibrating {self.plant.name}") as advance:
                search.advance = advance
                search.run(self.objective.unknowns.start, "the plant's own values")
                if isinstance(route := self.objective.route, TwinRoute):
                    self.scheme = route.scheme
                    self._check_the_twin()
        except KeyboardInterrupt:
            search.salvage()
            if search.best is None:
                raise
            if isinstance(route := self.objective.route, TwinRoute):
                self.scheme = route.scheme
        if search.best is None:
            raise RunError(self._why_nothing_ran())
        return search.best

    def _check_the_twin(self) -> None:
        search, by_twin, route = self.search, self.objective, self.objective.route
        if search.best is None or search.best.segmented or not isinstance(route, TwinRoute):
            return
        sizes = self.sizes(search.best.theta)
        if route.problem.may_jump and (names := acting_by_jumps(by_twin, search.best, sizes)):
            self.notes.append(
                f"The derivatives miss some of the effect of {listed(names)}, as they do where a "
                "model jumps. So differences of the twin's runs finished the search."
            )
            route = route.by(route.scheme.for_jumps)
            by_twin, self.scheme = replace(by_twin, route=route), route.scheme
            with self._by_runs(TwinTrials.beside(self.trials, route)) as start:
                search.run(start, "differences of the twin")
        if self.plant.runs_by == "twin" or not self._differs(by_twin):
            return
        before = search.best
        with self._by_runs(self.trials) as start:
            search.offer("differences of the binary", search.refine(start), _SIGNIFICANT)
        assert self.gap is not None
        at = int(np.argmax(self.gap / by_twin.spread))
        verdict = (
            "The binary fits no better, so this result is the twin's. A shorter step (--step) or "
            "model exchange (--interface me) may bring the binary closer."
        )
        if search.best is not before:
            self.scheme, verdict = None, "The binary fits better, so this result is the binary's."
        self.notes.append(
            f"At the twin's optimum the binary differs from it by {self.gap[at]:.2g} (RMS) in "
            f"{route.records[0].outputs[at]}. {verdict}"
        )

    def _differs(self, by_twin: Objective) -> bool:
        """Whether the binary differs from the twin by enough to matter."""
        assert self.search.best
        theta = self.search.best.theta
        binary = replace(by_twin, route=RunRoute(self.trials)).errors(theta)
        if binary is None:
            self.notes.append(
                "The binary could not confirm the optimum, which is the twin's alone. "
                + self.trials.failures[-1].splitlines()[0]
            )
            return False
        twin = by_twin.errors(theta)
        self.gap = by_twin.rms(binary - twin) if twin is not None else by_twin.spread * np.inf
        allowed = np.maximum(
            _OF_THE_SPREAD * by_twin.spread, _OF_THE_RESIDUALS * by_twin.rms(binary)
        )
        return bool((self.gap > allowed).any())

    @contextmanager
    def _by_runs(self, trials: Trials) -> Iterator[np.ndarray]:
        """Let the search go on by differences, and go back unless it finds a better optimum."""
        search, best, before = self.search, self.search.best, self.objective
        assert best
        search.objective = replace(before, route=RunRoute(trials), tally=Tally())
        try:
            yield best.theta
        finally:
            if search.best is best:
                search.objective = before

    def _why_nothing_ran(self) -> str:
        unknowns = self.objective.unknowns
        if not self.trials.failures:
            self.trials.simulate(unknowns.values(unknowns.start))
        why = next(
            iter(self.trials.failures),
            'Its twin finds no solution, though its binary runs: try derivatives="differences".',
        )
        return (
            f"{self.plant.name} gave no finite output, from its own values or from any other "
            f"start. Check the inputs' units and the start values. {why}"
        )
