"""Things that happen to an output once, with no cause in the inputs: their shapes, and a scan."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pyident.analysis.whitening import Colour
from pyident.engine.filters import Filter, impulse

# A jump is sudden, as when a meter is zeroed, or comes through a lag, as a change of load does.
_LAGS = (0.0, 3.0, 9.0, 27.0, 81.0)
_LEAST_CYCLES = 5
_SHORTEST = 12
_LONG = 100_000


@dataclass(frozen=True)
class Event:
    """It lasts from sample `first` to the end of its recording.

    `scale` is a jump's lag, or a ripple's period, in samples. A jump at sample 0 is the
    recording's own level.
    """

    kind: Literal["drift", "jump", "ripple"]
    record: int
    first: int = 0
    scale: float = 0.0

    def columns(self, samples: int) -> np.ndarray:
        """Its shape, then what mends a small error in its time and its scale."""
        time = np.maximum(np.arange(samples, dtype=float) - self.first, -1)
        on = time >= 0
        if self.kind == "drift":
            shapes = [time * on / samples]
        elif self.kind == "ripple":
            waves = [f(2 * np.pi * time / self.scale) for f in (np.sin, np.cos)]
            shapes = [*waves, *(each * (time / samples - 0.5) for each in waves)]
        elif self.scale:
            left = on * np.exp(-np.minimum((time + 1) / self.scale, 50))
            shapes = [on - left, left, left * time / self.scale]
        else:
            shapes = [1.0 * on]
        return np.column_stack(shapes)

    @property
    def width(self) -> int:
        return 4 if self.kind == "ripple" else 3 if self.scale else 1

    @property
    def price(self) -> int:
        """In parameters. A time or a period that was picked from all samples counts as two."""
        return self.width + 2 * bool(self.first or self.scale)

    def mended(self, weights: np.ndarray) -> "Event":
        """A gradual jump with the time and the lag that these weights of its columns point to."""
        if self.kind != "jump" or not (self.scale and weights[0]):
            return self
        later, slower = np.clip(-weights[1:] / weights[0], -0.7, 0.7).tolist()
        first = max(self.first + round(later * self.scale), 1)
        return Event("jump", self.record, first, self.scale * float(np.exp(slower)))

    def size(self, weights: np.ndarray, samples: int) -> float:
        """How far it has moved the output by the end, or a ripple's amplitude."""
        if self.kind == "ripple":
            return float(np.hypot(*weights[:2]))
        return float(self.columns(samples)[-1] @ weights)


def likely_events(
    errors: np.ndarray, taken: np.ndarray, rows: np.ndarray, colour: Colour, record: int
) -> Iterator[tuple[float, Event]]:
    """Each shape at its best time in one recording, with the sum of squares that it would remove.

    `errors` are whitened, and orthogonal to the orthonormal columns `taken`. Both hold only the
    samples `rows`, so across gaps the figures are rough.
    """
    count = len(errors)
    if count < _SHORTEST:
        return
    shapes = [Event("drift", record), *(Event("jump", record, 0, lag) for lag in _LAGS)]
    shapes = [each for each in shapes[: 2 if count > _LONG else None] if each.scale < count / 6]
    pace = float(np.median(np.diff(rows)))
    # The overlaps with a shape at each of its times are the columns, filtered backwards in time.
    backwards = np.column_stack([errors[::-1], taken[::-1], impulse(count)])
    summed = Filter(colour.d, np.convolve(colour.c, [1.0, -1.0]))(backwards)
    for shape in shapes:
        pole = np.exp(-1 / shape.scale) if shape.scale else 0.0
        shaping = ([0, 1 / count], [1, -1]) if shape.kind == "drift" else ([1 - pole], [1, -pole])
        shaped = Filter(*shaping)(summed)
        own, others = shaped[::-1, 0], shaped[:, 1:-1]
        energy = np.cumsum(shaped[:, -1] ** 2)[::-1]
        left = energy - np.einsum("ij,ij->i", others, others)[::-1]
        gains = np.where(left > 1e-6 * energy, own**2 / np.maximum(left, 1e-300), 0.0)
        if not shape.scale:
            yield float(gains[0]), shape
        best = 2 + int(np.argmax(gains[2:-3]))
        yield float(gains[best]), Event(shape.kind, record, int(rows[best]), shape.scale * pace)

    spread_out = np.zeros(rows[-1] + 1)
    spread_out[rows] = errors
    size = 1 << (4 * len(spread_out)).bit_length()
    power = np.abs(np.fft.rfft(spread_out, size)) ** 2
    slowest = int(_LEAST_CYCLES * size / len(spread_out))
    if len(lines := power[slowest : int(len(power) / pace)]):
        line = slowest + int(np.argmax(lines))
        yield 2 * float(power[line]) / count, Event("ripple", record, 0, size / line)
