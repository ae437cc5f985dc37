"""Which candidates each family tries, and in what order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from pyident.estimate.blocks.initialisation.laguerre import hidden_signals, standard
from pyident.estimate.blocks.selection import neighbours as moves
from pyident.estimate.blocks.selection.candidate import Candidate
from pyident.estimate.blocks.selection.delays import has_few_turns, is_step_test, likely_delays
from pyident.estimate.blocks.selection.entry import Entry
from pyident.estimate.blocks.selection.linear import ORDERS, best_filter, with_order
from pyident.estimate.blocks.selection.ranking import Arena
from pyident.estimate.diagnostics.excitation import levels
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

    arena: Arena
    noise: Noise | None
    steps: Sequence[moves.Move]
    least_delay: int = 0

    def run(self, family: str) -> Entry | None:
        if family == "auto":
            return self._auto()
        linear = best_filter(self.arena, self.noise, *self.steps)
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

    def _auto(self) -> Entry | None:
        arena = self.arena
        inputs = arena.records.u.T
        stepped = all(map(is_step_test, inputs))
        simple = stepped or all(map(has_few_turns, inputs))
        seeds = [*moves.PROCESSES, Integrator()] if simple else [Integrator()]
        found = arena.enter(Candidate(Chain(each), self.noise) for each in seeds)
        if not stepped and (best := best_filter(arena, self.noise, *self.steps)):
            found.append(best)
        if (linear := arena.best(found)) is None:
            return None
        if not linear.settles or Integrator() in linear.candidate.structure.parts:
            self._enter(linear, [Chain(Transfer(1, 1, 0), Integrator())])
        # One step cannot tell a curve from dynamics.
        if stepped and any(levels(u, 2) < 3 for u in inputs):
            return arena.best()

        sides = [self._one_side(linear, side) for side in (0, 1)]
        sandwiches = [] if stepped else self._enter(linear, self._sandwiches(linear, False))
        seen = [linear, *sides[0], *sides[1], *sandwiches]
        if arena.best(seen) is linear:
            # A sharp corner may show where a cubic does not.
            for best in filter(None, map(arena.best, sides)):
                seen += arena.enter(moves.curve_kinds(best.candidate), best)
            if arena.best(seen) is linear:
                return arena.best()
        self._both_sides(linear, [[best] if (best := self._descended(s)) else [] for s in sides])
        if sandwiches and arena.best([*sides[0], *sides[1], *sandwiches]) in sandwiches:
            self._descended([*sandwiches, *self._enter(linear, self._sandwiches(linear, True))])
        return arena.best()

    def _enter(self, like: Entry, structures: Sequence[Chain] | Iterator[Chain]) -> list[Entry]:
        return self.arena.enter(Candidate(each, like.candidate.noise) for each in structures)

    def _descended(self, entries: Sequence[Entry]) -> Entry | None:
        best = self.arena.best(entries)
        return best and self.arena.descend(best, moves.curve_kinds, moves.curve_sizes, *self.steps)

    def _filters(self, linear: Entry, side: int) -> list[Structure]:
        """The linear model's filter, and low orders at their best delays or a curved signal's."""
        records, part = self.arena.records, linear.candidate.structure.parts[-1]
        tried = [
            each.candidate.structure.parts[0] for each in self.arena.ranked() if not each.curved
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

    def _one_side(self, linear: Entry, side: int) -> list[Entry]:
        """With a cubic before the filter (side 0) or behind it, or as much as the input allows."""
        degree = min(levels(u, 3) for u in self.arena.records.u.T) - 1
        curve = _CUBIC if side else Polynomial(max(degree, 2))
        found = self._enter(linear, [_beside(f, curve, side) for f in self._filters(linear, side)])
        if side and (best := self.arena.best(found)):
            found += self._enter(linear, [Chain(*best.candidate.structure.parts[:-1], Absolute())])
        return found

    def _both_sides(self, linear: Entry, sides: Sequence[Sequence[Entry]]) -> Entry | None:
        found = []
        for side, best in enumerate(map(self.arena.best, sides)):
            if best:
                parts = best.candidate.structure.parts
                wider = Chain(_CUBIC, *parts) if side else Chain(*parts, _CUBIC)
                found += self.arena.enter([Candidate(wider, best.candidate.noise)], best)
                found += self._enter(
                    linear, [Chain(_CUBIC, with_order(parts[1 - side], 2), _CUBIC)]
                )
        return self._descended(found)

    def _sandwiches(self, linear: Entry, widely: bool) -> Iterator[Chain]:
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
