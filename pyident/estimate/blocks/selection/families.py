"""Which candidates each family tries, and in what order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from pyident.estimate.blocks.checks import levels
from pyident.estimate.blocks.initialisation.laguerre import hidden_signals, standard
from pyident.estimate.blocks.selection import neighbours
from pyident.estimate.blocks.selection.candidate import Candidate
from pyident.estimate.blocks.selection.delays import has_few_turns, is_step_test, likely_delays
from pyident.estimate.blocks.selection.entry import FittedCandidate
from pyident.estimate.blocks.selection.linear import ORDERS, best_filter, with_order
from pyident.estimate.blocks.selection.ranking import Ranking
from pyident.models.blocks.base import Block
from pyident.models.blocks.corners import Absolute
from pyident.models.blocks.linear import Transfer
from pyident.models.blocks.process import Integrator
from pyident.models.blocks.static import Polynomial
from pyident.models.noise import Noise
from pyident.models.structure import Chain, Composite, Pairs, Structure

LINEAR = ("arx", "armax", "oe", "bj")

_CUBIC = Polynomial(3)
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
        if family in LINEAR or linear is None:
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
        ranking = self.ranking
        inputs = ranking.records.u.T
        stepped = all(map(is_step_test, inputs))
        simple = stepped or all(map(has_few_turns, inputs))
        seeds = [*neighbours.PROCESSES, Integrator()] if simple else [Integrator()]
        found = ranking.enter(Candidate(Chain(each), self.noise) for each in seeds)
        if not stepped and (best := best_filter(ranking, self.noise, *self.steps)):
            found.append(best)
        if (linear := ranking.best(found)) is None:
            return None
        if not linear.settles or Integrator() in linear.candidate.structure.parts:
            self._enter(linear, [Chain(Transfer(1, 1, 0), Integrator())])
        # One step cannot tell a curve from dynamics.
        if stepped and any(levels(u, 2) < 3 for u in inputs):
            return ranking.best()

        sides = [self._one_side(linear, side) for side in (0, 1)]
        sandwiches = [] if stepped else self._enter(linear, self._sandwiches(linear, False))
        seen = [linear, *sides[0], *sides[1], *sandwiches]
        if ranking.best(seen) is linear:
            # A sharp corner may show where a cubic does not.
            for best in filter(None, map(ranking.best, sides)):
                seen += ranking.enter(neighbours.curve_kinds(best.candidate), best)
            if ranking.best(seen) is linear:
                return ranking.best()
        self._both_sides(linear, [[best] if (best := self._descended(s)) else [] for s in sides])
        if sandwiches and ranking.best([*sides[0], *sides[1], *sandwiches]) in sandwiches:
            self._descended([*sandwiches, *self._enter(linear, self._sandwiches(linear, True))])
        return ranking.best()

    def _enter(
        self, like: FittedCandidate, structures: Sequence[Chain] | Iterator[Chain]
    ) -> list[FittedCandidate]:
        return self.ranking.enter(Candidate(each, like.candidate.noise) for each in structures)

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
        found = self._enter(linear, [_beside(f, curve, side) for f in self._filters(linear, side)])
        if side and (best := self.ranking.best(found)):
            found += self._enter(linear, [Chain(*best.candidate.structure.parts[:-1], Absolute())])
        return found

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


def _beside(part: Structure, curve: Block, side: int) -> Chain:
    return Chain(part, curve) if side else Chain(curve, part)


def family_of(structure: Chain) -> str:
    """The family to which a chain belongs, by where its static blocks stand."""
    pattern = "".join(
        "N" if all(b.static for b in (p.blocks() if isinstance(p, Composite) else [p])) else "L"
        for p in structure.parts
    )
    names = {
        "NL": "hammerstein",
        "LN": "wiener",
        "NLN": "hammerstein-wiener",
        "LNL": "wiener-hammerstein",
    }
    return names.get(pattern, "other") if any(b.static for b in structure.blocks()) else "linear"
