"""Many logs, each fitted by itself, and one table of the results."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.findings import Finding, as_finding
from pyident._support.names import unknown
from pyident._support.progress import progress
from pyident._support.tasks import map_tasks
from pyident.data.options import Choice, ReadOptions
from pyident.data.readers import limits
from pyident.data.readers.read import read
from pyident.data.writer import write_table
from pyident.estimate.fit import fit
from pyident.models.model import Model
from pyident.models.structure import Structure
from pyident.models.text import FAMILIES, parse_noise, parse_structure
from pyident.tuning.retune import retune
from pyident.tuning.retuning import Retuning

_PACKED = (".gz", ".bz2", ".xz")  # a zip beside logs is more often a backup of them
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".prn", ".xlsx", ".xlsm", ".mat", ".parquet", *_PACKED)

_BENEFIT = "benefit %"
_BYTES_UNDER_WAY = 256 * 2**20


@dataclass(frozen=True)
class LogFit:
    """One log's model and figures, or the `error` that says why it has none.

    `figures` holds the free run's fit and RMSE, and each parameter with its standard deviation.
    """

    file: str
    model: Model | None = None
    converged: bool = False
    figures: dict[str, Any] = field(default_factory=dict)
    warnings: list[Finding] = field(default_factory=list)
    error: str | None = None

    @property
    def status(self) -> str:
        return "failed" if self.error else "ok" if self.converged else "not converged"


class Batch(list[LogFit]):
    """The fits, in the order of the files. Retuned loops come by their benefit, the most first."""

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """A header, and a row for each log."""
        figures = list(dict.fromkeys(name for each in self for name in each.figures))
        rows = [
            [
                each.file,
                each.status,
                *map(each.figures.get, figures),
                " ".join(each.warnings),
                each.error,
            ]
            for each in self
        ]
        return ["file", "status", *figures, "warnings", "error"], rows

    def to_csv(self, path: PathLike) -> Path:
        """Write `table`, whole or not at all."""
        return write_table(path, *self.table())


def fit_batch(
    logs: PathLike | Iterable[PathLike],
    inputs: Choice = None,
    outputs: Choice = None,
    structure: "str | Structure | Sequence[str] | None" = None,
    *,
    executor: Executor | None = None,
    retune: bool = False,
    **options: Any,
) -> Batch:
    """Fit every log in a folder, or in a list of files and folders. A bad log stops no other.

    Args:
        logs: Folders and files.
        inputs: The columns, as for `read`.
        outputs: Likewise.
        structure: As for `fit`.
        executor: Spreads the logs. They travel to its workers, which need no shared disk.
        retune: Take each log for a running loop, and rank the loops by the share of their error
            that retuning would remove.
        **options: The keywords of `read`, and those of `fit` or of `retune`.

    Returns:
        A list with each log's `model`, `figures` and `warnings`, or its `error`.

    Example:
        >>> u = np.repeat([0.0, 1.0], [10, 50])
        >>> log = pyident.Dataset(u, pyident.BlockModel("fopdt").simulate(u)).to_csv("a.csv")
        >>> [each.status for each in pyident.fit_batch(log, "u", "y", "fopdt")]
        ['ok']
    """
    reading = {name: options.pop(name) for name in ReadOptions.__annotations__ if name in options}
    _check(structure, reading, options, retune)
    files = find_logs(logs)
    names = _names(files)
    job = _Job(inputs, outputs, structure, reading, options, retune)
    batch = Batch()
    with progress("Logs", len(files)) as advance:
        for wave in _waves(files, names, send=executor is not None):
            outcomes = map_tasks(_fit_one, job, wave, executor=executor, advance=advance)
            for log, outcome in zip(wave, outcomes, strict=True):
                batch.append(outcome.value or LogFit(log.name, error=outcome.error))
    if retune:
        batch.sort(key=lambda each: -each.figures.get(_BENEFIT, -np.inf))
    return batch


def find_logs(logs: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that are named, and the logs in each folder that is."""
    found: list[Path] = []
    for path in map(Path, [logs] if isinstance(logs, str | os.PathLike) else logs):
        if not path.exists():
            raise InputError(f"There is no folder or file {path}.")
        inside = sorted(filter(_is_log, path.iterdir())) if path.is_dir() else [path]
        if not inside:
            raise InputError(f"{path} holds no log: no file ends in {', '.join(SUFFIXES)}.")
        found += inside
    if not found:
        raise InputError("The list of logs is empty.")
    return list(dict.fromkeys(found))


def _is_log(path: Path) -> bool:
    """Not a hidden file, a spreadsheet's lock, or the summary of an earlier batch."""
    if path.suffix.lower() not in SUFFIXES or path.name.startswith((".", "~$")) or path.is_dir():
        return False
    try:
        with path.open("rb") as file:
            return file.read(12) != b"file,status,"
    except OSError:
        return True  # the reader will say why


def _check(
    structure: Any, reading: Mapping[str, Any], fitting: Mapping[str, Any], loops: bool
) -> None:
    """What is wrong for every log is said once."""
    ReadOptions(**reading)
    known = [
        name for name in signature(retune if loops else fit).parameters if name != "structure"
    ][1:]
    for name in fitting.keys() - set(known):
        raise unknown("option", name, [*known, *ReadOptions.__annotations__])
    if isinstance(structure, str) and structure.strip().lower().replace("_", "-") not in FAMILIES:
        parse_structure(structure)
    parse_noise(fitting.get("noise"))


def _names(files: Sequence[Path]) -> list[str]:
    """Bare names, unless two are the same."""
    bare = [file.name for file in files]
    return bare if len(set(bare)) == len(bare) else [file.as_posix() for file in files]


@dataclass(frozen=True)
class _Job:
    inputs: Choice
    outputs: Choice
    structure: Any
    reading: Mapping[str, Any]
    fitting: Mapping[str, Any]
    loops: bool


@dataclass(frozen=True)
class _Log:
    """A file; with its bytes and those of its companion, by name, if it must travel."""

    name: str
    path: Path
    contents: dict[str, bytes] | None = None
    error: str | None = None


def _waves(files: Sequence[Path], names: Sequence[str], send: bool) -> Iterator[list[_Log]]:
    """As many logs at a time as memory holds with ease."""
    wave, size = [], 0
    for path, name in zip(files, names, strict=True):
        wave.append(_packed(name, path) if send else _Log(name, path))
        size += sum(map(len, (wave[-1].contents or {}).values()))
        if size > _BYTES_UNDER_WAY:
            yield wave
            wave, size = [], 0
    yield wave


def _packed(name: str, path: Path) -> _Log:
    companion = path.with_name(f"{path.name}.columns")
    try:
        limits.refuse_past(limits.FILE_BYTES, path.stat().st_size, "bytes", name)
        parts = [path, companion] if companion.is_file() else [path]
        return _Log(name, path, {part.name: part.read_bytes() for part in parts})
    except OSError as error:
        return _Log(name, path, error=f"Cannot read {name}: {error.strerror}.")
    except InputError as error:
        return _Log(name, path, error=str(error))


def _fit_one(job: _Job, log: _Log) -> LogFit:
    if log.error:
        return LogFit(log.name, error=log.error)
    if log.contents is None:
        return _fitted(job, log.name, log.path)
    with tempfile.TemporaryDirectory(prefix="pyident-") as folder:
        for name, content in log.contents.items():
            Path(folder, name).write_bytes(content)
        return _fitted(job, log.name, Path(folder, next(iter(log.contents))))


def _fitted(job: _Job, name: str, path: Path) -> LogFit:
    def renamed(message: str) -> str:
        return message.replace(str(path), name)

    try:
        data = read(path, job.inputs, job.outputs, **job.reading)
        if not (data.inputs and data.outputs):
            raise InputError("Say which columns are inputs and outputs, as in -u COL -y COL.")
        if job.loops:
            return _retuned(name, retune(data, structure=job.structure, **job.fitting))
        result = fit(data, job.structure, **job.fitting)
    except InputError as error:
        return LogFit(name, error=renamed(str(error)))
    figures: dict[str, Any] = {"structure": result.structure, "samples": len(data), "dt": data.dt}
    score = result.scores.simulation
    for output, percent, rmse in zip(
        data.outputs, *np.atleast_1d(score.fit, score.rmse), strict=True
    ):
        of = f" [{output}]" if data.outputs[1:] else ""
        figures |= {f"free-run fit %{of}": float(percent), f"free-run rmse{of}": float(rmse)}
    for short, each in result.parameters.short().items():
        figures |= {short: each.value, f"{short} std": each.std}
    findings = [as_finding(each).reworded(renamed(each)) for each in result.warnings]
    return LogFit(name, result.model, result.converged, figures, findings)


def _retuned(name: str, found: Retuning) -> LogFit:
    figures: dict[str, Any] = {} if found.benefit is None else {_BENEFIT: 100 * found.benefit}
    for which, each in (("current", found.current), ("proposed", found.proposed)):
        if each:
            ideal = each.settings.forms(found.time_unit)["ideal"] or {}
            figures |= {f"{which} {key}": value for key, value in ideal.items()}
            figures |= {f"{which} Ms": each.margins.ms} if each.margins else {}
    if cycle := found.oscillation:
        figures |= {"period": cycle.period, "cause": cycle.cause}
    figures |= {"stiction": found.stiction.band} if found.stiction else {}
    model = found.fit.model if found.fit else None
    return LogFit(name, model, True, figures, list(found.warnings))
