"""The search for the best optimum: the plant's own start, then whatever else it takes."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from pyident._support.tasks import map_tasks
from pyident.engine.problem import Solution
from pyident.estimate.core import interruption
from pyident.estimate.core.shooting import Shooting
from pyident.estimate.physical.candidate import Candidate, leaves_only_noise, refined
from pyident.estimate.physical.objective import Objective, Tally
from pyident.estimate.physical.routes import RunRoute, TwinRoute
from pyident.plants.twin.accuracy import AIM

# By default, as many other starts as these budgets allow. They count work and not seconds, so
# that every machine gives the same answer.
_TWIN_STARTS, _TWIN_OPERATIONS = 12, 1e9
_RUN_STARTS, _RUN_SAMPLES = 4, 3e4
_FIRST_ITERATIONS = 10
_FINALISTS = 3
_POOR_FIT = 0.2  # of an output's spread
_MOST_SCHEME_CHANGES = 5
_CLEAR_GAIN = 0.01  # in the score; less is the same optimum again


@dataclass
class Search:
    """`best` is always the best so far, and `log` tells each stage with what it reached."""

    objective: Objective
    starts: int | None
    shooting: str
    seed: int
    executor: Executor | None
    advance: Callable[..., None] = lambda *_: None
    best: Candidate | None = None
    log: list[tuple[str, np.ndarray | None]] = field(default_factory=list)

    def run(self, start: np.ndarray, label: str) -> None:
        if isinstance(route := self.objective.route, TwinRoute):
            scheme = route.choice(self.objective.unknowns.values(start), np.inf).scheme
            self.objective = replace(self.objective, route=route.by(scheme))
        before = self.best
        if self.shooting == "multiple":
            self._shoot(start)
        if self.best is before:
            self.offer(label, self.refine(start))
        self._sharpen()
        sharpened = self.best
        if self.shooting == "auto" and self._has_stalled():
            self._shoot(start)
        if self.starts is not None or not leaves_only_noise(self.objective, self.best):
            self._try_other_starts()
        if self.best is not sharpened:
            self._sharpen()

    def refine(self, start: np.ndarray, weights: np.ndarray | None = None) -> Candidate | None:
        return refined(
            self.objective, start, weights, lambda _, cost: self.advance(f"cost {cost:.6g}")
        )

    def offer(self, label: str, candidate: Candidate | None, margin: float = _CLEAR_GAIN) -> None:
        self.log.append((label, self.objective.rms(candidate.errors) if candidate else None))
        if candidate and (self.best is None or candidate.score < self.best.score - margin):
            self.best = candidate

    def salvage(self) -> None:
        """After Ctrl-C, make the best point that any solver has seen the result."""
        objective = self.objective
        seen = [theta for _, theta in objective.tally.best.values()]
        if objective.constraints and self.best:
            seen = []  # a solver's trial may break the constraints
        runs = [(theta, objective.errors(theta)) for theta in seen]
        scored = [(objective.score(objective.rms(e)), t, e) for t, e in runs if e is not None]
        if scored:
            score, theta, errors = min(scored, key=lambda each: each[0])
            if self.best is None or score < self.best.score:
                weights = 1 / objective.noise(objective.rms(errors))
                solution = Solution(theta, objective.linearise(theta, weights), False, "", 0)
                self.best = Candidate(solution, weights, errors, score)
        if self.best:
            stopped = replace(self.best.solution, converged=False, message=interruption.MESSAGE)
            self.best = replace(self.best, solution=stopped)

    def _has_stalled(self) -> bool:
        if self.best is None or not self.best.solution.converged:
            return True
        is_poor = self.objective.rms(self.best.errors) > _POOR_FIT * self.objective.spread
        return bool(is_poor.any()) and not leaves_only_noise(self.objective, self.best)

    def _shoot(self, start: np.ndarray) -> None:
        objective = self.objective
        if not isinstance(objective.route, TwinRoute):
            return
        shooting, weights = Shooting(objective, objective.route), objective.first_weights
        if not shooting.applies:
            return
        label = f"multiple shooting in {len(shooting.segments)} segments"
        if (found := shooting.solve(start, weights, self.advance)) is None:
            self.offer(label, None)
            return
        solution, errors = found
        whole, rms = self.refine(solution.theta), objective.rms(errors)
        # An unstable or chaotic plant leaves the data in a whole run, however right its values.
        drifts = (
            whole is None or (objective.rms(whole.errors) > 2 * rms + AIM * objective.spread).any()
        )
        if drifts and not objective.constraints:
            whole = Candidate(solution, weights, errors, objective.score(rms), segmented=True)
        self.offer(label, whole)

    def _sharpen(self) -> None:
        """Take a finer scheme where the optimum needs one: it may be stiffer than the start."""
        for _ in range(_MOST_SCHEME_CHANGES):
            objective, best, route = self.objective, self.best, self.objective.route
            if not isinstance(route, TwinRoute) or best is None or best.segmented:
                return
            noise = np.min(objective.rms(best.errors) / objective.spread)
            scheme = route.choice(objective.unknowns.values(best.theta), noise).scheme
            if scheme <= route.scheme:
                return
            self.objective = replace(objective, route=route.by(scheme))
            self.best = self.refine(best.theta, best.weights) or best

    def _try_other_starts(self) -> None:
        count = self._affordable_starts() if self.starts is None else self.starts - 1
        if count < 1:
            return
        points = self.objective.unknowns.other_starts(count, self.seed)
        if isinstance(self.objective.route, RunRoute):
            # One start at a time, since its runs already keep all workers busy.
            for number, point in enumerate(points, start=2):
                self._continue_if_promising(f"start {number}", point)
                if self.starts is None and leaves_only_noise(self.objective, self.best):
                    break
            return
        reached = self._spread(_first_steps, points)
        ranked = sorted((each[0], at) for at, each in enumerate(reached) if each is not None)
        chosen = [at for cost, at in ranked[:_FINALISTS] if np.isfinite(cost)]
        finalists = self._spread(refined, [reached[at][1] for at in chosen])
        for at, candidate in zip(chosen, finalists, strict=True):
            self.offer(f"start {at + 2} of {count + 1}", candidate)

    def _continue_if_promising(self, label: str, point: np.ndarray) -> None:
        objective = self.objective
        cost, theta = _first_steps(objective, point)
        to_beat = np.inf
        if self.best is not None:
            to_beat = (
                objective.counts @ (objective.rms(self.best.errors) * objective.first_weights) ** 2
            )
        if cost < 1.5 * to_beat:
            self.offer(label, self.refine(theta))

    def _affordable_starts(self) -> int:
        route = self.objective.route
        if isinstance(route, TwinRoute):
            most, affordable = _TWIN_STARTS, _TWIN_OPERATIONS / route.work
        else:
            samples = sum(map(len, route.records)) * (1 + len(self.objective.unknowns.names))
            most, affordable = _RUN_STARTS, max(_RUN_SAMPLES / samples, 1)
        return _TWIN_STARTS if self.best is None else int(min(most, affordable))

    def _spread(
        self, work: Callable[[Objective, np.ndarray], object], points: list[np.ndarray]
    ) -> list:
        tally, tasks = self.objective.tally, [(work, point) for point in points]
        outcomes = map_tasks(
            _task, self.objective, tasks, executor=self.executor, advance=self.advance
        )
        interruption.check()
        for outcome in outcomes:
            trials, rejected = outcome.value[1:] if outcome.value else (1, 1)
            tally.trials, tally.rejected = tally.trials + trials, tally.rejected + rejected
        return [outcome.value and outcome.value[0] for outcome in outcomes]


def _task(objective: Objective, task: tuple[Callable, np.ndarray]) -> tuple[object, int, int]:
    """One start's work, and its own count of trials, which is then the same on any executor."""
    work, point = task
    tally = Tally(best=objective.tally.best)
    return work(replace(objective, tally=tally), point), tally.trials, tally.rejected


def _first_steps(objective: Objective, point: np.ndarray) -> tuple[float, np.ndarray]:
    # IPOPT's early points need not be feasible, so their costs would not be comparable.
    iterations = _FIRST_ITERATIONS * (4 if objective.constraints else 1)
    solution = objective.minimise(point, objective.first_weights, iterations)
    return solution.cost, solution.theta
