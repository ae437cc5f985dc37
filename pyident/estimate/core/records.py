"""The recordings of one fit, in the forms that its parts need."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyident.data.dataset import Dataset
from pyident.data.feedback import answers
from pyident.engine.problem import Factor
from pyident.engine.residuals import Residuals, predictor_inputs
from pyident.engine.step import Step
from pyident.engine.system import Port
from pyident.models.guesses.instrumental import correlation_time

_SAMPLED_STRETCHES, _STRETCH = 8, 2000
_MEMORIES_IN_A_PART = 60
_ENOUGH_RECORDINGS = 20


@dataclass(frozen=True, eq=False)
class Records:
    """Unbroken recordings with finite inputs. One that is `resumed` may begin in mid-transient."""

    parts: Sequence[Dataset]
    resumed: Sequence[bool]

    @property
    def first(self) -> Dataset:
        return self.parts[0]

    def __len__(self) -> int:
        return self._samples

    @cached_property
    def _samples(self) -> int:
        return sum(map(len, self.parts))

    @cached_property
    def rows(self) -> list[np.ndarray]:
        return [predictor_inputs(part.u_matrix, part.y_matrix) for part in self.parts]

    @cached_property
    def counts(self) -> np.ndarray:
        """How many samples of each output are observed."""
        return np.sum(
            [np.count_nonzero(np.isfinite(p.y_matrix), axis=0) for p in self.parts], axis=0
        )

    @cached_property
    def u(self) -> np.ndarray:
        """All inputs, end to end."""
        return _joined([part.u_matrix for part in self.parts])

    @cached_property
    def y(self) -> np.ndarray:
        """All outputs, end to end, with straight lines across what is missing."""
        y = _joined([part.y_matrix for part in self.parts])
        if np.isfinite(y.sum()):
            return y
        time, seen = np.arange(len(y)), np.isfinite(y).T
        return np.column_stack(
            [
                np.interp(time, time[k], each[k]) if k.any() else 0.0 * time
                for each, k in zip(y.T, seen, strict=True)
            ]
        )

    @cached_property
    def sample(self) -> np.ndarray:
        """Inputs that show where the inner signals go: all, or stretches from all over."""
        if len(self) <= _SAMPLED_STRETCHES * _STRETCH:
            return self.u
        firsts = np.linspace(0, len(self) - _STRETCH, _SAMPLED_STRETCHES).astype(int)
        return np.concatenate([self.u[first : first + _STRETCH] for first in firsts])

    @cached_property
    def spread(self) -> np.ndarray:
        """Each output's standard deviation, never 0."""
        spread = self.y[:: max(1, len(self) // 50_000) | 1].std(axis=0)
        return np.where(spread > 0, spread, 1.0)

    @cached_property
    def resolution(self) -> np.ndarray:
        """For each output, an error so small that rounding may be its cause."""
        return 1e-12 * self.spread + 1e-14 * np.abs(self.y[0])

    @cached_property
    def ports(self) -> tuple[list[Port], list[Port]]:
        """The inputs' and the outputs', with their means and ranges."""
        units = self.first.units

        def side(names: Sequence[str], signals: np.ndarray) -> list[Port]:
            return [
                Port(name, units.get(name, ""), float(s.mean()), float(s.min()), float(s.max()))
                for name, s in zip(names, signals.T, strict=True)
            ]

        return side(self.first.inputs, self.u), side(self.first.outputs, self.y)

    @cached_property
    def feedback(self) -> bool:
        """Whether some input answers some output, as under a controller."""
        pairs = ((i, y) for i in range(self.u.shape[1]) for y in self.y.T)
        return bool(self.first.setpoints) or any(answers(self.u, i, y) for i, y in pairs)

    def excerpt(self, samples: int) -> "Records":
        """A stretch of about this length, or more for a slow plant, where the inputs move most.

        It is the whole where that is not much longer, or where no stretch shows enough of it.
        """
        longest = max(range(len(self.parts)), key=lambda i: len(self.parts[i]))
        part = self.parts[longest]
        if len(self) <= 1.5 * samples:
            return self
        memory = max(correlation_time(each) for each in self.y.T)
        samples = max(samples, int(_MEMORIES_IN_A_PART * memory))
        if len(self) <= 1.5 * samples:
            return self
        if len(part) < samples:
            return self._some(samples)
        firsts = np.unique(np.linspace(0, len(part) - samples, 16).astype(int))
        whole = np.maximum(self.sample.var(axis=0), 1e-300)

        def richness(first: int) -> float:
            rows = slice(first, first + samples)
            seen = np.isfinite(part.y_matrix[rows]).mean(axis=0).min()
            return float(min((part.u_matrix[rows].var(axis=0) / whole).min(), 0.8) * seen)

        first = max(firsts, key=richness)
        if richness(first) < 0.2:
            return self.excerpt(4 * samples)
        return Records([part[first : first + samples]], [self.resumed[longest] or first > 0])

    def _some(self, samples: int) -> "Records":
        """Whole recordings from all over, where there are very many."""
        stride = len(self) // max(samples, _ENOUGH_RECORDINGS * len(self) // len(self.parts))
        if stride < 2:
            return self
        # At random, since an even stride could meet the period of a plan of tests.
        kept = np.sort(np.random.default_rng(0).permutation(len(self.parts))[::stride])
        some = Records([self.parts[i] for i in kept], [self.resumed[i] for i in kept])
        rich = np.all(some.u.var(axis=0) >= 0.5 * self.sample.var(axis=0))
        seen = np.all(2 * stride * some.counts >= self.counts)
        return some if rich and seen else self.excerpt(4 * samples)

    def __getstate__(self) -> dict[str, object]:
        return {"parts": self.parts, "resumed": self.resumed}


@dataclass(frozen=True, eq=False, kw_only=True)
class ByRecord(Residuals):
    """Residuals of records that differ in some of their parameters, their step or their rows.

    `places` tell where each record's p stands in the whole p. `recording(p, record, slopes)` gives
    a record's predictor, and any rows to take in place of those in `records`.
    """

    places: np.ndarray
    recording: Callable[[np.ndarray, int, bool], tuple[Step, np.ndarray | None]]

    @property
    def compiled(self) -> bool:
        return self._alone(0, self.predictor, self.records[0], self.p).compiled

    def prepare(self) -> None:
        self._alone(0, self.predictor, self.records[0], self.p).prepare()

    def pack(self, initial: Sequence[np.ndarray] | None = None) -> np.ndarray:
        if initial is None:
            ones = [
                self._at(self.p, r, False) for r in range(len(self.records) * bool(self.states))
            ]
            initial = [one.unpack(one.pack())[1][0] for one in ones]
        return np.concatenate([self.p[list(self.free)], *initial])

    def values(self, theta: np.ndarray) -> list[np.ndarray]:
        p, initial = self.unpack(theta)
        ones = (self._at(p, record, False) for record in range(len(self.records)))
        return [one.values(one.pack([x]))[0] for one, x in zip(ones, initial, strict=True)]

    def rows(self, theta: np.ndarray, record: int) -> Iterator[np.ndarray]:
        p, initial = self.unpack(theta)
        one = self._at(p, record, True)
        return one.rows(one.pack([initial[record]]), 0)

    def columns(self, record: int) -> list[int]:
        own = [self._columns[i] for i in self.places[record].tolist() if i in self._columns]
        return [*own, *super().columns(record)[len(self.free) :]]

    def linearise(self, theta: np.ndarray, precise: bool = False) -> Factor:
        (p, initial), blocks = self.unpack(theta), []
        for record, x in enumerate(initial):
            one = self._at(p, record, True)
            part = one.linearise(one.pack([x]), precise).matrix
            blocks.append(np.zeros((len(part), self.size + 1)))
            blocks[-1][:, self.columns(record)] = part
        return Factor(np.vstack(blocks), self.count)

    @cached_property
    def _columns(self) -> dict[int, int]:
        return {i: column for column, i in enumerate(self.free)}

    def _at(self, p: np.ndarray, record: int, slopes: bool) -> Residuals:
        (step, rows), own = self.recording(p, record, slopes), self.records[record]
        return self._alone(record, step, own if rows is None else rows[: len(own)], p)

    def _alone(self, record: int, step: Step, rows: np.ndarray, p: np.ndarray) -> Residuals:
        places = self.places[record]
        free = [at for at, i in enumerate(places.tolist()) if i in self._columns]
        held = None if self.held is None else self.held[record : record + 1]
        return Residuals(step, [rows], p[places], free, self.states, self.weights, self.loss, held)


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
