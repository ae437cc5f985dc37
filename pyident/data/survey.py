"""A first look at a log: what was read, what is wrong with it, and where to fit."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.data import faults
from pyident.data.checks import diagnose
from pyident.data.dataset import Dataset
from pyident.data.options import Choice, ReadOptions, chosen, flag, row_range
from pyident.data.readers.log import Log, open_log
from pyident.data.readers.timing.sampling import no_sample_time, stated_step
from pyident.data.recordings import unbroken
from pyident.data.roles import guess_roles
from pyident.data.samples import finite_range, forward_filled, runs, subsample, without_codes

_MOST_EXAMINED = 40
_SEPARATORS = {"\t": "tab", " ": "spaces", ",": "comma", ";": "semicolon"}
_SHORTEST_SEGMENT = 20
_LONGEST_BLIND = 50
_MOST_SEGMENTS = 8


@dataclass(frozen=True)
class Segment:
    """Samples `first` to `last`, excluded. `response` is the outputs' range over their noise."""

    first: int
    last: int
    moves: int
    response: float


@dataclass
class LogSurvey:
    """`data` holds the signals that were examined. Where `dt` is None its samples are rows.

    `columns` and `stretches` are tables, with a mapping for each line.
    """

    where: str
    data: Dataset
    rows: int
    dt: float | None
    guessed: bool
    details: dict[str, Any]
    columns: list[dict[str, Any]] = field(default_factory=list)
    stretches: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)

    def facts(self) -> dict[str, Any]:
        """How the file was read, as people would label it."""
        facts = {"data rows": self.rows, "sample time": f"{self.dt:.6g} s" if self.dt else None}
        facts |= {"samples": len(self.data)} if len(self.data) != self.rows else {}
        facts |= self.details
        if "separator" in facts:
            facts["separator"] = _SEPARATORS.get(self.details["separator"], facts["separator"])
        return {name.capitalize(): value for name, value in facts.items()}


def survey(source: Any, inputs: Choice, outputs: Choice, options: ReadOptions) -> LogSurvey:
    """Without inputs and outputs, every numeric column is examined, in a role that is guessed."""
    log = open_log(source, options, [key for _, key in chosen(inputs) + chosen(outputs)])
    where, warnings = log.table.where, []
    timed = bool(log.clock or options.dt or stated_step(log.table))
    if not timed:
        warnings.append(
            Finding("no-sample-time", f"{no_sample_time(where)} Until then, times here count rows.")
        )
        log = replace(log, options=replace(options, dt=1.0))
    guessed = not (inputs or outputs or log.roles)
    if guessed:
        inputs, outputs = _guessed(log, warnings)
    data, places = log.sampled(inputs, outputs)
    rows = row_range(options.rows, len(log), where)
    details = dict(log.table.details)
    if log.clock:
        first, last = (log.clock.show(log.clock.seconds[places[end]]) for end in (0, -1))
        details = {"time column": log.clock.name, "from": first, "to": last, **details}
    found = LogSurvey(
        where, data, rows.stop - rows.start, data.dt if timed else None, guessed, details
    )
    found.columns = _columns(log, data, rows)
    found.stretches = [_segment_row(log, data, places, each) for each in informative_segments(data)]
    found.warnings = list(dict.fromkeys(warnings + diagnose(data, at_rest=True)))
    return found


def _guessed(log: Log, warnings: list[Finding]) -> tuple[list[str], list[str]]:
    rows, good = row_range(log.options.rows, len(log), log.table.where), {}
    for column in log.signals[:_MOST_EXAMINED]:
        values = without_codes(log.cells(column, rows)[0], sensor=True)[0]
        if np.isnan(values).all():
            warnings.append(
                Finding("signal-left-out", f"{column.name} has no good sample.", column.name)
            )
        else:
            good[column.name] = values
    if not good:
        raise InputError(f"{log.table.where} has no column of numbers to use as a signal.")
    if len(log.signals) > _MOST_EXAMINED:
        warnings.append(
            Finding(
                "signal-left-out",
                f"Only the first {_MOST_EXAMINED} signals are examined; -u and -y choose.",
            )
        )
    inputs, outputs, idle = guess_roles(good)
    if outputs and idle and not inputs:
        warnings.append(
            Finding(
                "constant-input",
                f"No column looks like an input that moves, and {listed(idle)} "
                f"{'are' if idle[1:] else 'is'} constant. If the step came before the first row, "
                f"choose the input with -u and give its earlier value as "
                f"{flag('before', 'VALUE')}.",
                idle[0],
            )
        )
    return inputs, outputs if inputs or outputs else list(good)


def _columns(log: Log, data: Dataset, rows: slice) -> list[dict[str, Any]]:
    lines = []
    for position, column in enumerate(log.table.columns):
        name = column.name
        role = "input" if name in data.inputs else "output" if name in data.outputs else ""
        role = "time" if column in log.timers else role
        line = {"position": position, "name": name, "unit": data.units.get(name, column.unit)}
        line |= {"role": role or ("" if column.kind == "number" else column.kind)}
        line |= {"min": None, "max": None, "bad": None}
        if column.kind == "number" and role != "time":
            values, logged, _ = log.cells(column, rows)
            values = without_codes(values, log.options.codes, sensor=role != "input")[0]
            low, high = finite_range(values)
            bad = np.isnan(values) & (logged if log.places or logged.mean() < 0.5 else True)
            line |= {"min": low, "max": high, "bad": int(bad.sum())}
        lines.append(line)
    return lines


def _segment_row(log: Log, data: Dataset, places: np.ndarray, segment: Segment) -> dict[str, Any]:
    ends = int(places[segment.first]), int(places[segment.last - 1])
    seconds = (data.start + data.dt * sample for sample in (segment.first, segment.last - 1))
    if log.clock:
        first, last = (log.clock.show(log.clock.seconds[row]) for row in ends)
    else:
        first, last = (f"{each:.8g} s" for each in seconds)
    return {
        "rows": f"{min(ends)}:{max(ends) + 1}",
        "from": first,
        "to": last,
        "input_moves": segment.moves,
        "response_over_noise": round(segment.response),
        "samples": [segment.first, segment.last],
    }


@np.errstate(all="ignore")
def informative_segments(data: Dataset) -> list[Segment]:
    """The best stretches of cleaned data in which an input moves and an output answers."""
    if not (data.inputs and data.outputs):
        return []
    blind = np.zeros(len(data), dtype=bool)
    for y in data.y_matrix.T:
        gaps = [(a, b) for a, b in zip(*runs(np.isnan(y)), strict=True) if b - a > _LONGEST_BLIND]
        for first, last in gaps + faults.frozen(y):
            blind[first:last] = True
    moved = np.logical_or.reduce([_moves(u) for u in data.u_matrix.T])
    noise = np.array([_noise(y) for y in data.y_matrix.T])
    found = []
    for first, last in unbroken(data):
        for start, end in zip(*runs(~blind[first:last]), strict=True):
            rows = slice(first + int(start), first + int(end))
            y = np.column_stack([forward_filled(own) for own in data.y_matrix[rows].T]) / noise
            y = np.nan_to_num(y)
            for a, b in _tests(np.flatnonzero(moved[rows]), y):
                response = float(np.max(np.ptp(np.quantile(y[a:b], [0.01, 0.99], axis=0), axis=0)))
                moves = int(moved[rows][a:b].sum())
                found.append(Segment(rows.start + a, rows.start + b, moves, response))
    # Noise alone spans about five standard deviations.
    good = [
        s
        for s in found
        if s.last - s.first >= _SHORTEST_SEGMENT and (s.response > 7 or s.moves > 50)
    ]
    best = sorted(good, key=lambda s: -s.response * np.sqrt(s.last - s.first))[:_MOST_SEGMENTS]
    return sorted(best, key=lambda segment: segment.first)


def _noise(y: np.ndarray) -> float:
    """The standard deviation of the sample-to-sample noise, or of the rounding."""
    bends = np.abs(subsample(np.diff(y, 2)))
    low, high = finite_range(y)
    if not bends.any():
        return (high - low) / 1000 or 1.0
    calm = np.minimum(bends, np.quantile(bends[bends > 0], 0.95))
    return float(max(np.sqrt(np.mean(calm**2) / 6), (high - low) * 1e-4))


def _moves(u: np.ndarray) -> np.ndarray:
    """Where an input moves by more than its own noise; everywhere, if it does so all the time."""
    steps = np.nan_to_num(np.abs(np.diff(u, prepend=u[0])))
    leaps = steps > 8 * np.median(subsample(steps))
    low, high = finite_range(u)
    return leaps if steps[leaps].sum() > (high - low) / 2 else steps > 0


def _tests(moves: np.ndarray, y: np.ndarray) -> list[tuple[int, int]]:
    """Groups of moves, each with some rest before it and time to settle after it."""
    if not len(moves):
        return []
    spans: list[tuple[int, int]] = []
    follows = np.append(moves[1:], len(y))
    opening = int(moves[0])
    for index in sorted(
        {*np.flatnonzero(follows - moves > 5 * _SHORTEST_SEGMENT).tolist(), len(moves) - 1}
    ):
        move, following = int(moves[index]), int(follows[index])
        settling = _settling(y[move:following])
        first = max(0, opening - max(_SHORTEST_SEGMENT, settling // 2))
        last = min(following, move + max(2 * settling, 2 * _SHORTEST_SEGMENT))
        last = len(y) if len(y) - last < last - first and following == len(y) else last
        first = 0 if first < last - first and not spans else first
        if spans and first - spans[-1][1] < 5 * (last - first):
            first = spans.pop()[0]
        spans.append((first, last))
        opening = following
    return spans


def _settling(y: np.ndarray) -> int:
    """The samples until outputs, in units of their noise, first come close to where they end."""
    away = np.abs(y - np.median(y[-len(y) // 4 :], axis=0))
    peak = int(away.max(axis=1).argmax())
    close = (away[peak:] < np.maximum(1, 0.03 * away.max(axis=0))).all(axis=1)
    return peak + int(close.argmax()) if close.any() else len(y)
