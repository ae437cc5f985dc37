"""Which candidates each family tries, and in what order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from pyident.estimate.blocks.checks import levels
from pyident.estimate.blocks.closed_loop import is_one_loop, sticking_valve
from pyident.estimate.blocks.disturbed import is_poor
from pyident.estimate.blocks.hints import Hints
from pyident.estimate.blocks.initialisation.laguerre import hidden_signals, standard
from pyident.estimate.blocks.response import evidence
from pyident.estimate.blocks.selection import neighbours
from pyident.estimate.blocks.selection.delays import has_few_turns, is_step_test, likely_delays
from pyident.estimate.blocks.selection.entry import Candidate, FittedCandidate
from pyident.estimate.blocks.selection.linear import ORDERS, best_filter, with_order
from pyident.estimate.blocks.selection.ranking import Ranking
from pyident.estimate.core.records import Records
from pyident.models.blocks.backlash import Backlash
from pyident.models.blocks.base import Block
from pyident.models.blocks.corners import DeadZone, Saturation
from pyident.models.blocks.linear import Transfer
from pyident.models.blocks.process import FirstOrder, Integrator
from pyident.models.blocks.static import Polynomial
from pyident.models.blocks.stiction import Stiction
from pyident.models.guesses.instrumental import correlation_time
from pyident.models.noise import Noise
from pyident.models.structure import Chain, Composite, Pairs, Structure
from pyident.models.text import LINEAR_FAMILIES

_CUBIC = Polynomial(3)
# The least correlation times, in samples, of a process's inputs, and of inputs and outputs in all.
_SLOW, _SLOW_IN_ALL = 3, 12
# Below this free-run fit, the linear model's delay is no guide for a nonlinear one.
_LITTLE_EXPLAINED = 0.7


@dataclass(frozen=True)
class Plan:
    """One family's search. `steps` are the moves on its filters and its noise model.

    Under feedback `least_delay` is 1, since a path without delay can copy the controller.
    """

    ranking: Ranking
    noise: Noise | None
    steps: Sequence[neighbours.Move]
    least_delay: int = 0

    def run(self, family: str) -> FittedCandidate | None:
        if family == "auto":
            return self._auto()
        linear = best_filter(self.ranking, self.noise, *self.steps)
        if family in LINEAR_FAMILIES or linear is None:
            return linear
        if family == "wiener-hammerstein":
            return self._descended(self._enter(linear, self._sandwiches(linear, True)))
        if family == "hammerstein-wiener":
            return self._both_sides(linear, [self._one_side(linear, side) for side in (0, 1)])
        side = int(family == "wiener")
        filters = self._filters(linear, side)
        grid = product(filters, map(Polynomial, (2, 3, 4)))
        entries = self._enter(linear, [_beside(f, curve, side) for f, curve in grid])
        return self._descended([*entries, *self._one_side(linear, side)])

    def _auto(self) -> FittedCandidate | None:
        ranking, inputs = self.ranking, self.ranking.records.u.T
        stepped = all(map(is_step_test, inputs))
        simple = stepped or all(map(has_few_turns, inputs))
        slow = ranking.disturbed and has_slow_inputs(ranking.records)
        if (linear := self._best_linear(stepped, simple or slow)) is None:
            return None
        if is_one_loop(ranking.records) and (linear := self._in_a_loop(linear)).curved:
            return linear
        if (stepped and self._one_step) or not linear.fitted.estimable.runs_freely:
            return linear
        if slow:
            first = linear if _responds(linear) else self._folded(linear)
            return self._hinted(first) if first else linear
        if self.noise is None and not is_poor(linear.fitted):
            hints = Hints(linear.fitted)
            self._with_play(linear, hints)
            if max(hints.before, hints.after) <= 0:
                return ranking.best()
        return self._any_curves(linear, stepped)

    def exceeds_process_models(self) -> bool:
        """Whether the best of them lacks both dynamics and a curve."""
        inputs, best = self.ranking.records.u.T, self._best_process(slow=True)
        if best is None or not best.fitted.estimable.runs_freely or all(map(is_step_test, inputs)):
            return False
        hints = Hints(best.fitted)
        return hints.dynamics > 0 and max(hints.before, hints.after) > 0

    def _best_process(self, slow: bool) -> FittedCandidate | None:
        """Where the inputs are not `slow`, only an integrator is tried."""
        ranking = self.ranking
        if ranking.entries:
            return ranking.best()
        if slow and ranking.pilot:
            ranking.entries[ranking.pilot.candidate] = ranking.pilot
        seeds = [*neighbours.PROCESSES, Integrator()] if slow else [Integrator()]
        best = ranking.best(ranking.enter(Candidate(Chain(each), self.noise) for each in seeds))
        return self._confirmed(best) if slow and best else best

    def _best_linear(self, stepped: bool, slow: bool) -> FittedCandidate | None:
        """Process models where the inputs are slow, and filters where those leave something."""
        ranking = self.ranking
        best, enough = self._best_process(slow), stepped
        if slow and best and ranking.disturbed:
            hints = Hints(best.fitted)
            # For a step test a process model is wanted, unless a curve would mend its dynamics.
            enough = hints.dynamics <= 0
            enough |= stepped and (max(hints.before, hints.after) <= 0 or self._one_step)
        if not enough:
            best_filter(ranking, self.noise, *self.steps)
        best = ranking.best()
        if best and (not best.settles or Integrator() in best.candidate.structure.parts):
            self._enter(best, [Chain(Integrator(lagged=True))])
        return best and ranking.reconsidered(ranking.best() or best)

    def _in_a_loop(self, best: FittedCandidate) -> FittedCandidate:
        """Only a controller can have held a plant that does not settle, or made a valve cycle."""
        ranking = self.ranking
        plants: list[Block] = [FirstOrder(unstable=True)]
        if not (best.settles and _responds(best)) or Integrator() in best.candidate.structure.parts:
            plants += [Integrator(lagged=True), Integrator(double=True)]
        chains = [Chain(each) for each in plants]
        if sticking_valve(ranking.records):
            chains += [
                Chain(Stiction(), each) for each in (*neighbours.PROCESSES[:2], Integrator())
            ]
        # The disturbances that were chosen so far hold a wrong plant's errors.
        piloted, ranking.pilot = bool(ranking.pilot), None
        for each in ranking.enter(Candidate(each, self.noise) for each in chains):
            ranking.reconsidered(each)
        best = ranking.best() or best
        ranking.pilot = best if piloted else None
        return best

    @property
    def _one_step(self) -> bool:
        """One step cannot tell a curve from dynamics."""
        return any(is_step_test(u) and levels(u, 2) < 3 for u in self.ranking.records.u.T)

    def _folded(self, linear: FittedCandidate) -> FittedCandidate | None:
        """Behind an even curve a plant responds, though no linear model shows it."""
        ranking, square = self.ranking, Polynomial(2)
        found = self._enter(linear, [_beside(FirstOrder(), square, side) for side in (0, 1)])
        for each in found:
            if not _responds(each):
                del ranking.entries[each.candidate]
                ranking.failures[each.candidate] = "It fits no better than no response at all."
        best = ranking.best()
        return self._descended([ranking.reconsidered(best)]) if best and best.curved else None

    def _confirmed(self, best: FittedCandidate) -> FittedCandidate:
        """The pilot's disturbances held its own errors, so the others get the best's."""
        ranking = self.ranking
        if best is ranking.pilot or not ranking.disturbed:
            return best
        best = ranking.reconsidered(best)
        near = [each for each in ranking.ranked()[:3] if each is not best]
        ranking.again(near, best)
        return ranking.reconsidered(ranking.best() or best)

    def _hinted(self, best: FittedCandidate) -> FittedCandidate:
        """Add a curve or play wherever a score test calls for one, while that helps."""
        ranking = self.ranking
        while True:
            hints, parts = Hints(best.fitted), best.candidate.structure.parts
            found = self._with_play(best, hints)
            for side, gain in enumerate((hints.before, hints.after)):
                if gain > 0 and not any(map(_is_curve, parts[-1:] if side else parts[:-1])):
                    curves = (Polynomial(2), _CUBIC, Saturation(), DeadZone())
                    wider = (
                        Chain(*parts, c) if side else _with_input_curve(parts, c) for c in curves
                    )
                    found += ranking.enter((Candidate(each) for each in wider), best)
            if (better := ranking.best([best, *found])) is best or better is None:
                return best
            moves = neighbours.curve_kinds, neighbours.curve_sizes, self.steps[0]
            best = ranking.reconsidered(ranking.descend(ranking.reconsidered(better), *moves))
            best = (
                ranking.best([best, *ranking.enter(neighbours.fewer_curves(best.candidate), best)])
                or best
            )

    def _with_play(self, best: FittedCandidate, hints: Hints) -> list[FittedCandidate]:
        parts, count = best.candidate.structure.parts, len(self.ranking.records.first.inputs)
        if Backlash() in parts or all(hints.play(i)[0] <= 0 for i in range(count)):
            return []
        return self.ranking.enter([Candidate(Chain(Backlash(), *parts))], best)

    def _any_curves(self, linear: FittedCandidate, stepped: bool) -> FittedCandidate | None:
        ranking = self.ranking
        sides = [self._one_side(linear, side) for side in (0, 1)]
        sandwiches = [] if stepped else self._enter(linear, self._sandwiches(linear, False))
        if ranking.best([linear, *sides[0], *sides[1], *sandwiches]) is linear:
            return ranking.best()
        self._both_sides(linear, [[*filter(None, [self._descended(s)])] for s in sides])
        if sandwiches and ranking.best([*sides[0], *sides[1], *sandwiches]) in sandwiches:
            self._descended([*sandwiches, *self._enter(linear, self._sandwiches(linear, True))])
        return ranking.best()

    def _enter(
        self, like: FittedCandidate, structures: Sequence[Chain] | Iterator[Chain]
    ) -> list[FittedCandidate]:
        candidates = (Candidate(each, like.candidate.noise) for each in structures)
        return self.ranking.enter(candidates, like, afresh=True)

    def _descended(self, entries: Sequence[FittedCandidate]) -> FittedCandidate | None:
        best = self.ranking.best(entries)
        return best and self.ranking.descend(
            best, neighbours.curve_kinds, neighbours.curve_sizes, *self.steps
        )

    def _filters(self, linear: FittedCandidate, side: int) -> list[Structure]:
        """The linear model's filter, and low orders at their best delays or a curved signal's."""
        records, part = self.ranking.records, linear.candidate.structure.parts[-1]
        tried = [
            each.candidate.structure.parts[0] for each in self.ranking.ranked() if not each.curved
        ]
        found = [part]
        for order in ORDERS:
            alike = (each for each in tried if isinstance(each, Transfer) and each.nf == order)
            found.append(
                with_order(next(alike, part), order) if isinstance(part, Transfer | Pairs) else part
            )
        single = records.u.shape[1] == records.y.shape[1] == 1
        if single and linear.free_run[0] > _LITTLE_EXPLAINED * records.spread[0]:
            u, y = records.u[:, 0], records.y[:, 0]
            pair = (u, hidden_signals(u, y)[0]) if side else (standard(u) ** 2, y)
            found += [Transfer(n, n, nk) for nk in likely_delays(*pair)[:2] for n in ORDERS]
        return found

    def _one_side(self, linear: FittedCandidate, side: int) -> list[FittedCandidate]:
        """With a cubic before the filter (side 0) or behind it, or as much as the input allows."""
        degree = min(levels(u, 3) for u in self.ranking.records.u.T) - 1
        curve = _CUBIC if side else Polynomial(max(degree, 2))
        return self._enter(linear, [_beside(f, curve, side) for f in self._filters(linear, side)])

    def _both_sides(
        self, linear: FittedCandidate, sides: Sequence[Sequence[FittedCandidate]]
    ) -> FittedCandidate | None:
        found = []
        for side, best in enumerate(map(self.ranking.best, sides)):
            if best:
                parts = best.candidate.structure.parts
                wider = Chain(_CUBIC, *parts) if side else Chain(*parts, _CUBIC)
                found += self.ranking.enter([Candidate(wider, best.candidate.noise)], best)
                found += self._enter(
                    linear, [Chain(_CUBIC, with_order(parts[1 - side], 2), _CUBIC)]
                )
        return self._descended(found)

    def _sandwiches(self, linear: FittedCandidate, widely: bool) -> Iterator[Chain]:
        """The linear model's poles shared between two filters; `widely`, also a few more."""
        part = linear.candidate.structure.parts[-1]
        if not isinstance(part, Transfer):
            if widely:
                yield Chain(part, _CUBIC, Transfer(2, 1, 0))
            return
        poles = max(part.nf, 2)
        for front, back in product(range(1, 5), repeat=2):
            extra = front + back - poles
            if abs(front - back) <= 2 - (extra > 0) and 0 <= extra <= 2 * widely:
                yield Chain(
                    Transfer(front + 1, front, 0),
                    _CUBIC,
                    Transfer(back + 1, back, max(part.nk - 1, self.least_delay)),
                )


def has_slow_inputs(records: Records) -> bool:
    """Whether the signals are those of a process, which is sampled much faster than it moves."""
    if all(is_step_test(u) or has_few_turns(u) for u in records.u.T):
        return True
    held, followed = (min(map(correlation_time, each.T)) for each in (records.u, records.y))
    return bool(held >= _SLOW and held + followed >= _SLOW_IN_ALL)


def _responds(entry: FittedCandidate) -> bool:
    """Whether it beats the candidate "no response", for some output."""
    first = entry.fitted.estimable.records.first
    inputs, outputs = range(len(first.inputs)), range(len(first.outputs))
    return not is_poor(entry.fitted) or any(evidence(entry.fitted, inputs, o) > 0 for o in outputs)


def _is_curve(part: Structure) -> bool:
    return isinstance(part, Block) and part.static


def _with_input_curve(parts: Sequence[Structure], curve: Block) -> Chain:
    """A valve's play comes before its curve."""
    at = int(parts[0] == Backlash())
    return Chain(*parts[:at], curve, *parts[at:])


def _beside(part: Structure, curve: Block, side: int) -> Chain:
    return Chain(part, curve) if side else Chain(curve, part)


def family_of(structure: Chain) -> str:
    """The family to which a chain belongs, by where its static blocks stand."""
    pattern = "".join(
        "N" if all(not b.linear for b in (p.blocks() if isinstance(p, Composite) else [p])) else "L"
        for p in structure.parts
    )
    names = {
        "NL": "hammerstein",
        "LN": "wiener",
        "NLN": "hammerstein-wiener",
        "LNL": "wiener-hammerstein",
    }
    return (
        names.get(pattern, "other")
        if "N" in pattern or not all(b.linear for b in structure.blocks())
        else "linear"
    )
