"""A log as rows of time and signals, whatever its layout in the file."""

import os
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import unknown
from pyident.data.dataset import Dataset, intersample_by_input
from pyident.data.options import Choice, Key, ReadOptions, chosen, flag, row_range
from pyident.data.readers import lab, limits
from pyident.data.readers.long_form import split_by_tag, stacked, tag_columns, with_quality
from pyident.data.readers.source import open_table
from pyident.data.readers.table import Column, Table, matches
from pyident.data.readers.timing.clock import TimeColumn, read_clock
from pyident.data.readers.timing.columns import time_columns
from pyident.data.readers.timing.resample import Grid, Track
from pyident.data.readers.timing.sampling import (
    no_sample_time,
    sample_rows,
    stated_step,
    with_sample_before,
)
from pyident.data.samples import bridged, missing_note, without_codes
from pyident.data.series import unwrapped
from pyident.data.writer import described

# Each signal's name and column, and whether it is an input.
Picked = list[tuple[str, Column, bool]]


@dataclass
class Log:
    """A file's columns and its clock. `places` are the rows of each tag, in a long table.

    `roles` are the inputs and outputs that pyident noted when it wrote the file, and
    `noted` is the rest of that.
    """

    table: Table
    options: ReadOptions
    clock: TimeColumn | None
    timers: list[Column]
    places: dict[Column, np.ndarray] = field(default_factory=dict)
    roles: tuple[list[str], list[str]] | None = None
    noted: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.clock.seconds) if self.clock else len(self.table)

    @property
    def signals(self) -> list[Column]:
        """The columns that can be signals."""
        numeric = [c for c in self.table.columns if c.kind == "number" and c not in self.timers]
        if self.table.lengths:
            return [c for c in numeric if self.table.lengths[c.name] == len(self)]
        return [c for c in numeric if len(c.probe) > 1 or self.places or len(self) < 3]

    def dataset(self, inputs: Choice = None, outputs: Choice = None) -> Dataset:
        data, rows = self.sampled(inputs, outputs)
        index = self.table.index
        if index is not None and not self.places and len(np.unique(rows)) == len(data):
            moved = self.clock and np.ptp(self.clock.seconds[rows] - data.time) > data.dt / 2
            data.index = None if moved else index[rows]
        if data.index is None and data.date is not None and isinstance(index, pd.DatetimeIndex):
            stamps = pd.to_datetime(data.date, unit="s") + pd.to_timedelta(data.time, unit="s")
            stamps = stamps.round("us").rename(index.name)
            data.index = stamps.tz_localize("UTC").tz_convert(index.tz) if index.tz else stamps
        return data

    def sampled(self, inputs: Choice = None, outputs: Choice = None) -> tuple[Dataset, np.ndarray]:
        """The chosen signals, and the data row of each sample."""
        wanted = chosen(outputs)
        outputs, elsewhere = self._from_lab(outputs)
        picked, where = self._picked(inputs, outputs), self.table.where
        setpoint = self._setpoint(picked, named=bool(wanted or chosen(inputs)))
        own_signals = [each for each in picked if each[1] not in setpoint]
        kinds = self._intersample(own_signals)
        picked = own_signals + [(each.name, each, True) for each in setpoint]
        limits.check_shape(len(self), len(picked), where)
        rows = row_range(self.options.rows, len(self), where)
        self._check_lengths([column for _, column, _ in picked], rows)
        cells = [self.cells(column, rows) for _, column, _ in picked]
        filled = np.logical_or.reduce([logged for _, logged, _ in cells])
        if not filled.any():
            raise InputError(
                f"The chosen columns of {where} are empty in the rows {rows.start}:{rows.stop}."
            )
        # Columns that are shorter than others in the file end here.
        inside = slice(int(filled.argmax()), len(filled) - int(filled[::-1].argmax()))
        rows = slice(rows.start + inside.start, rows.start + inside.stop)
        if rows.stop - rows.start < 2 and self.options.dt is None:
            raise InputError(f"{where} has only one data row there; a signal needs several.")
        notes = [*self.table.notes, *(self.clock.notes if self.clock else ())]
        angles = [self.table.find(key) for _, key in chosen(self.options.unwrap)]
        tracks, logged = [], [own[inside] for _, own, _ in cells]
        for (name, column, is_input), (values, _, words), real in zip(
            picked, cells, logged, strict=True
        ):
            values = self._masked(name, values[inside], real, words, is_input, rows.start, notes)
            values = unwrapped(values) if column in angles else values
            tracks.append(Track(name, np.empty(0), values, is_input, kinds.get(name) == "linear"))
        units = {name: column.unit or column.numbers.unit for name, column, _ in picked}
        more = self._lab_tracks(elsewhere, units, notes)
        grid = self.clock and lab.with_samples(
            tracks, logged, self.clock, rows, self.options, self._sparse(picked), more
        )
        grid = self._with_before(
            grid or self._grid(tracks, logged, rows), own_signals, len(more) + len(setpoint)
        )
        tracks += more
        longest = self.options.max_gap / grid.dt if self.options.max_gap else None
        signals: dict[bool, dict[str, np.ndarray]] = {True: {}, False: {}}
        for track, values in zip(tracks, grid.signals, strict=True):
            if track.is_input and np.isnan(values).any():
                values = np.concatenate(
                    [bridged(v, longest) for v in np.split(values, grid.breaks)]
                )
            signals[track.is_input][track.name] = values
        if more:  # back into the order in which they were asked for
            own, other = (iter([t.name for t in each if not t.is_input]) for each in (tracks, more))
            names = [next(other if each in elsewhere else own) for each in wanted]
            signals[False] = {name: signals[False][name] for name in names}
        origin = self.clock.origin if self.clock else None
        asked = {each.name: signals[True].pop(each.name) for each in setpoint}
        data = Dataset(
            signals[True],
            signals[False],
            grid.dt,
            units=units,
            start=grid.seconds[0] if self.clock and origin is None else 0.0,
            breaks=grid.breaks,
            notes=notes + grid.notes,
            intersample=kinds,
            setpoint=asked,
            gaps=self._gaps(grid, rows),
            date=self.noted.get("date") if origin is None else origin + grid.seconds[0],
        )
        return data, grid.rows

    def _setpoint(self, picked: Picked, named: bool) -> list[Column]:
        """The set point's column, if there is one. `named` tells that the user picked the rest."""
        given = self.options.setpoint
        if given is None and not self.noted.get("setpoint"):
            return []
        column = self.table.find(self.noted["setpoint"] if given is None else given)
        self._check_signal(column)
        if named and any(other is column for _, other, _ in picked):
            if given is None:
                return []
            raise InputError(f"{column.name!r} is chosen as both the set point and a signal.")
        return [column]

    def _gaps(self, grid: Grid, rows: slice) -> dict[int, float]:
        """The time that is missing before each break. Where the clock starts again, it is < 0."""
        gaps = {}
        for row in grid.breaks:
            gaps[row] = grid.seconds[row] - grid.seconds[row - 1] - grid.dt
            if self.clock and (step := np.diff(self.clock.seconds[grid.rows[[row - 1, row]]])) < 0:
                is_reversed = grid.rows[row] < grid.rows[row - 1]
                gaps[row] = gaps[row] if is_reversed else float(step[0]) - grid.dt
        return gaps

    def _intersample(self, picked: Picked) -> dict[str, str]:
        inputs = _titles(picked, inputs=True)
        given = self.options.intersample
        if given is None:
            given = {own[0]: "linear" for own in inputs if own[1] in self.noted.get("linear", ())}
        elif isinstance(given, Mapping):
            names = {key: [inputs[at][0] for at in matches(str(key), inputs)] for key in given}
            given = {(names[key] or [key])[0]: kind for key, kind in given.items()}
        return intersample_by_input(given, [own[0] for own in inputs]) if inputs else {}

    def _sparse(self, picked: Picked) -> set[str] | None:
        """The outputs that the user calls sparse; None leaves that to their looks."""
        if self.options.sparse is None:
            return None
        outputs = _titles(picked, inputs=False)
        names = set()
        for _, key in chosen(self.options.sparse):
            found = matches(self.table.find(key).name if isinstance(key, int) else key, outputs)
            if not found and self.options.lab is None:
                raise unknown("output", key, (own[0] for own in outputs), "--sparse")
            names |= {outputs[at][0] for at in found}
        return names

    def _from_lab(self, outputs: Choice) -> tuple[Choice, list[tuple[str | None, Key]]]:
        """The outputs that this log has, and those that only the lab's file can have."""
        if self.options.lab is None:
            return outputs, []
        names = [(column.name, *column.aliases) for column in self.table.columns]
        here = [
            each for each in chosen(outputs) if isinstance(each[1], int) or matches(each[1], names)
        ]
        elsewhere = [each for each in chosen(outputs) if each not in here]
        if not elsewhere:
            raise InputError(f"{flag('lab')} is given, so name an output that only that file has.")
        return {name or self.table.find(key).name: key for name, key in here}, elsewhere

    def _lab_tracks(
        self, wanted: list[tuple[str | None, Key]], units: dict[str, str], notes: list[Finding]
    ) -> list[Track]:
        """The lab file's samples on this log's clock. Their units and notes are added."""
        if not wanted:
            return []
        shared = ("time_unit", "date_order", "timezone", "missing")
        options = ReadOptions(**{name: getattr(self.options, name) for name in shared})
        log = open_log(self.options.lab, options, [key for _, key in wanted])
        if not (self.clock and log.clock) or (self.clock.origin is None) != (
            log.clock.origin is None
        ):
            raise InputError(
                f"{self.table.where} and {log.table.where} need the same kind of time column: "
                "dates in both, or seconds in both."
            )
        seconds = log.clock.seconds + ((log.clock.origin or 0.0) - (self.clock.origin or 0.0))
        notes += [*log.table.notes, *log.clock.notes]
        tracks = []
        for name, key in wanted:
            column = log.table.find(key)
            log._check_signal(column)
            name = name or column.name
            values, logged, words = log.cells(column, slice(0, len(log)))
            values = log._masked(name, values, logged, words, False, 0, notes)
            units[name] = column.unit or column.numbers.unit
            tracks.append(lab.good_samples(Track(name, seconds, values, False)))
        return tracks

    def _picked(self, inputs: Choice, outputs: Choice) -> Picked:
        picked = [
            (name, self.table.find(key), is_input)
            for choice, is_input in ((inputs, True), (outputs, False))
            for name, key in chosen(choice)
        ]
        if not picked and self.roles:
            return self._picked(*self.roles)
        picked = picked or [(None, column, False) for column in self.signals]
        if not picked:
            raise InputError(f"{self.table.where} has no column of numbers to use as a signal.")
        for _, column, _ in picked:
            self._check_signal(column)
            if len({role for _, other, role in picked if other is column}) > 1:
                raise InputError(f"{column.name!r} is chosen as both an input and an output.")
        return [(name or column.name, column, is_input) for name, column, is_input in picked]

    def _check_signal(self, column: Column) -> None:
        what = f"The column {column.name!r} of {self.table.where}"
        numeric = ", ".join(repr(each.name) for each in self.signals[:12]) or "none"
        if column in self.timers:
            raise InputError(
                f"{what} is the time, not a signal. Positions count from 0, and the signals are: "
                f"{numeric}. To use it as one, give {flag('time', 'none')} and --dt."
            )
        if column.kind != "number":
            holds = f"holds text such as {str(column.probe[0])!r}" if column.probe else "is empty"
            raise InputError(
                f"{what} {holds}, and a signal needs numbers. Those with numbers: {numeric}."
            )

    def _check_lengths(self, columns: list[Column], rows: slice) -> None:
        """Variables of unequal length have no rows in common: either end may be the short one."""
        known = self.table.lengths
        ends = {c.name: known[c.name] for c in columns + self.timers if c.name in known}
        if len({min(end, rows.stop) for end in ends.values()}) > 1:
            short, long = min(ends, key=ends.__getitem__), max(ends, key=ends.__getitem__)
            raise InputError(
                f"In {self.table.where}, {long} has {ends[long]} samples but {short} has "
                f"{ends[short]}; choose others, trim them to equal length, or give "
                f"{flag('rows', f'0:{ends[short]}')} if they start together."
            )

    def cells(self, column: Column, rows: slice) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
        """A value for each row, whether its cell is filled, and the words among them."""
        if column not in self.places:
            numbers = (column if rows == slice(0, len(self)) else column.take(rows)).numbers
            return numbers.values, ~numbers.empty, numbers.words
        places = self.places[column]
        # A tag that is logged on change still has the value from before the chosen rows.
        first = max(np.searchsorted(places, rows.start, side="right") - 1, 0)
        own = slice(first, np.searchsorted(places, rows.stop))
        numbers, places = column.take(own).numbers, np.maximum(places[own] - rows.start, 0)
        values, logged = (
            np.full(rows.stop - rows.start, np.nan),
            np.zeros(rows.stop - rows.start, bool),
        )
        values[places], logged[places] = numbers.values, True
        return values, logged, numbers.words

    def _masked(
        self,
        name: str,
        values: np.ndarray,
        logged: np.ndarray,
        words: Counter[str],
        is_input: bool,
        first_row: int,
        notes: list[Finding],
    ) -> np.ndarray:
        """The values without error codes. What is bad in them is added to the notes."""
        values, causes = without_codes(values, self.options.codes, sensor=not is_input)
        bad = np.isnan(values)
        if bad.all():
            raise InputError(
                f"{name} has no good sample in {self.table.where}: all are bad or empty."
            )
        if self.places or (self.clock and logged.mean() < 0.5):
            bad &= logged
        if bad.any():
            causes += Counter({repr(word[:30]): count for word, count in words.items()})
            causes += Counter(empty=int(bad.sum()) - causes.total())
            at = f"data row {first_row + bad.argmax()}"
            notes.append(missing_note(name, causes, len(values), is_input, at))
        return values

    def _grid(self, tracks: list[Track], logged: list[np.ndarray], rows: slice) -> Grid:
        if self.clock and rows.stop - rows.start > 1:
            clock, where = self.clock.take(rows), self.table.where
            grid = sample_rows(
                tracks, logged, clock, self.options, rows.start, where, bool(self.places)
            )
            if self.table.details["format"] == "Modelica result":  # events repeat a row by design
                grid.notes = [note for note in grid.notes if note.code != "duplicate-stamps"]
            return grid
        stated = (self.options.dt, None) if self.options.dt else stated_step(self.table)
        if stated is None:
            raise no_sample_time(self.table.where)
        notes = [stated[1]] if stated[1] else []
        if empty := self.table.details.get("empty rows"):
            notes.append(
                Finding(
                    "rows-left-out",
                    f"Empty rows among the data are skipped: {empty}. No time passes in them.",
                    severity="note",
                )
            )
        places = np.arange(rows.start, rows.stop)
        signals = [track.values for track in tracks]
        return Grid(stated[0], places * stated[0], signals, notes=notes, rows=places)

    def _with_before(self, grid: Grid, picked: Picked, more: int) -> Grid:
        """One more sample in front, at which the plant rests at the inputs' earlier values."""
        before = self.options.before
        if before is None:
            return grid
        names = _titles(picked, inputs=True)
        if not isinstance(before, Mapping):
            if len(names) != 1:
                raise InputError(f"With {len(names)} inputs, give {flag('before', 'COL=VALUE')}.")
            before = {names[0][0]: before}
        row = [np.nan] * (len(picked) + more)
        for key, value in before.items():
            found = matches(str(key), names)
            if not found and str(key).isdecimal():
                found = matches(self.table.find(key).name, names)
            if len(found) != 1:
                raise unknown("input", key, (own[0] for own in names), "--before")
            row[found[0]] = value
        return with_sample_before(grid, row)


def _titles(picked: Picked, inputs: bool) -> list[tuple[str, ...]]:
    """What each input, or each output, may be called. Its name in the Dataset comes first."""
    return [(name, column.name, *column.aliases) for name, column, role in picked if role == inputs]


def open_log(source: Any, options: ReadOptions, keys: list[Key]) -> Log:
    """Read a file or a table, and find its time. `keys` are the columns that will be asked for."""
    table = open_table(source, options, [key for key in keys if isinstance(key, str)])
    if table.cut_off:
        table.notes.append(
            Finding(
                "rows-left-out",
                f"{table.where} is cut off in its last line, which is left out.",
                severity="note",
            )
        )
    known = _known(source, table)
    if known:
        options = options if options.time else replace(options, time=known["time"])
        options = replace(options, max_gap=options.max_gap or known.get("max_gap"))
        for column in table.columns:
            column.unit = known["units"].get(column.name, column.unit)
    elif options.time is None:
        table = stacked(table) or table
    taken = []
    for key in keys:
        with suppress(InputError):
            taken.append(table.find(key))
    timers = time_columns(table, options, taken)
    clock = read_clock(timers, options, table.where) if timers else None
    layout = None if known else tag_columns(table, options, timers)
    if layout and layout[1] in taken and len(set(layout[0].probe)) == 1:
        layout = None  # one tag, chosen by the name of the value column
    if layout and layout[0].name in keys and options.tag_column is None:
        layout = None  # its words are no tags, and the error will say so
    judged = with_quality(table, timers)
    if layout and clock:
        tag, value = (judged.columns[table.columns.index(column)] for column in layout)
        return _pivoted(judged, options, clock, tag, value)
    roles = (known["inputs"], known["outputs"]) if known else None
    return Log(judged, options, clock, timers, roles=roles, noted=known or {})


def _known(source: Any, table: Table) -> dict[str, Any] | None:
    """What pyident noted about a table that it wrote itself, if that still fits the table."""
    if isinstance(source, str | os.PathLike):
        known = described(Path(source))
    else:
        known = getattr(source, "attrs", {}).get("pyident")
    titles = {title: c for c in table.columns for title in (*c.aliases[:1], c.name)}
    names = [known["time"], *known["inputs"], *known["outputs"]] if known else []
    names += filter(None, [known and known.get("setpoint")])
    if not names or not all(name.strip() in titles for name in names):
        return None
    for name in names:
        titles[name.strip()].name, titles[name.strip()].unit = name, ""
    return known


def _pivoted(
    table: Table, options: ReadOptions, clock: TimeColumn, tag: Column, value: Column
) -> Log:
    """A row for each time, and a column for each tag."""
    if (unread := np.isnan(clock.seconds)).any():
        table.notes.append(
            Finding(
                "rows-left-out",
                f"Rows without a readable time are left out: {unread.sum()}.",
                severity="note",
            )
        )
        clock, tag, value = clock.take(~unread), tag.take(~unread), value.take(~unread)
        table = replace(table, columns=[column.take(~unread) for column in table.columns])
    tags = split_by_tag(table, tag, value)
    # A tag's second value under one stamp gets a second row, so that a step keeps both sides.
    turn = pd.Series(clock.seconds).groupby([tags.codes, clock.seconds]).cumcount().to_numpy()
    by_time = np.lexsort((turn, clock.seconds))
    fresh = np.append(True, (np.diff(clock.seconds[by_time]) > 0) | (np.diff(turn[by_time]) > 0))
    place = np.empty(len(turn), dtype=int)
    place[by_time] = np.cumsum(fresh) - 1
    clock, places = clock.take(by_time[fresh]), {}
    for column, rows in zip(tags.columns, tags.rows, strict=True):
        rising = np.argsort(place[rows])
        places[column.take(rising)] = place[rows][rising]
    time = Column(clock.name, clock.seconds)
    details = table.details | {
        "tags": tag.name,
        "values": value.name,
        "rows in the file": len(turn),
    }
    return Log(
        replace(table, columns=[time, *places], details=details), options, clock, [time], places
    )
