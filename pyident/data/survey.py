"""A first look at a log: what was read, what is wrong with it, and where to fit."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.data.checks import diagnose
from pyident.data.dataset import Dataset
from pyident.data.options import Choice, Options, chosen, flag, row_range
from pyident.data.readers.log import Log, open_log
from pyident.data.readers.roles import guess_roles
from pyident.data.readers.timing.sampling import no_sample_time, stated_step
from pyident.data.samples import finite_range, unmasked
from pyident.data.stretches import Stretch, worth_fitting

_MOST_EXAMINED = 40
_SEPARATORS = {"\t": "tab", " ": "spaces", ",": "comma", ";": "semicolon"}


@dataclass
class Survey:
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


def survey(source: Any, inputs: Choice, outputs: Choice, options: Options) -> Survey:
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
    found = Survey(
        where, data, rows.stop - rows.start, data.dt if timed else None, guessed, details
    )
    found.columns = _columns(log, data, rows)
    found.stretches = [_stretch(log, data, places, each) for each in worth_fitting(data)]
    found.warnings = list(dict.fromkeys(warnings + diagnose(data, at_rest=True)))
    return found


def _guessed(log: Log, warnings: list[Finding]) -> tuple[list[str], list[str]]:
    rows, good = row_range(log.options.rows, len(log), log.table.where), {}
    for column in log.signals[:_MOST_EXAMINED]:
        values = unmasked(log.cells(column, rows)[0], sensor=True)[0]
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
            values = unmasked(values, log.options.codes, sensor=role != "input")[0]
            low, high = finite_range(values)
            bad = np.isnan(values) & (logged if log.places or logged.mean() < 0.5 else True)
            line |= {"min": low, "max": high, "bad": int(bad.sum())}
        lines.append(line)
    return lines


def _stretch(log: Log, data: Dataset, places: np.ndarray, stretch: Stretch) -> dict[str, Any]:
    ends = int(places[stretch.first]), int(places[stretch.last - 1])
    seconds = (data.start + data.dt * sample for sample in (stretch.first, stretch.last - 1))
    if log.clock:
        first, last = (log.clock.show(log.clock.seconds[row]) for row in ends)
    else:
        first, last = (f"{each:.8g} s" for each in seconds)
    return {
        "rows": f"{min(ends)}:{max(ends) + 1}",
        "from": first,
        "to": last,
        "input_moves": stretch.moves,
        "response_over_noise": round(stretch.response),
        "samples": [stretch.first, stretch.last],
    }
