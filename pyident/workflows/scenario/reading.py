"""From a scenario file to a checked Scenario whose experiments stand on their own."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pyident._support.errors import InputError, located
from pyident._support.files import PathLike, shipped
from pyident._support.names import unknown
from pyident.coupling.links import split_name
from pyident.ssp.files import is_system
from pyident.workflows.scenario.schema import VERSION, Experiment, Scenario, Setup

_MOST_BYTES = 10_000_000
_INHERITED = {"seed", "dt", "duration", "tolerance", "system"}


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("scenarios").glob("*.toml"))}


def find_scenario(source: PathLike) -> Path:
    """A file, or else a shipped scenario by name."""
    path, known = Path(source), shipped_scenarios()
    if is_system(source) or (path.is_file() and (path.suffix or str(source) not in known)):
        return path
    if str(source) in known:
        return known[str(source)]
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a scenario's TOML file, or a shipped name.")
    if path.suffix or path.name != str(source):
        hint = f" The shipped one is run as {path.stem!r}." if path.stem in known else ""
        raise InputError(f"There is no scenario file {path}.{hint}")
    raise unknown("shipped scenario", str(source), known)


def read_tables(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is over {_MOST_BYTES // 10**6} MB, so it is no scenario.")
        return tomllib.loads(_decoded(path.read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path} is not UTF-8 text (line {line}); save it as UTF-8.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error


def _decoded(content: bytes) -> str:
    # TOML is plain UTF-8, but Windows' editors and shells add marks, or write UTF-16.
    marked_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return content.decode("utf-16" if marked_wide else "utf-8-sig")


_ONLY_EXPERIMENT = "data"


def read_scenario(path: Path, **settings: float | None) -> Scenario:
    """`settings` replace every experiment's own. An SSP is a scenario with only that system."""
    given = {key: value for key, value in settings.items() if value is not None}
    tables = {"version": VERSION, "system": path.name} if is_system(path) else read_tables(path)
    tables |= given
    with located(path):
        _check_version(tables.get("version"))
        try:
            scenario = Scenario.model_validate(tables)
        except ValidationError as error:
            raise InputError(_complaint(error.errors()[0])) from None
        for kind, names in (("experiments", scenario.experiments), ("fits", scenario.fits)):
            if len({name.casefold() for name in names}) < len(names):
                raise InputError(f"Two {kind} differ only in case, so their files could clash.")
        experiments = {n: each.model_copy(update=given) for n, each in _resolved(scenario).items()}
        return scenario.model_copy(update={"experiments": experiments})


def _check_version(version: Any) -> None:
    if version is None:
        raise InputError(f"A scenario starts with `version = {VERSION}`, above its first table.")
    if type(version) is not int or version < 1:
        raise InputError(f"version must be a whole number, such as {VERSION}, not {version!r}.")
    if version > VERSION:
        raise InputError(
            f"This scenario has version {version}, and this pyident reads up to {VERSION}. "
            "Upgrade pyident."
        )


def _complaint(error: Mapping[str, Any]) -> str:
    steps = [f"[{each}]" if isinstance(each, int) else f".{each}" for each in error["loc"]]
    place = "".join(step for step in steps if step != ".[key]").lstrip(".")
    if error["type"] == "missing":
        return f"{place} is missing."
    if error["type"] == "value_error":
        return f"{place}: {error['ctx']['error']}" if place else str(error["ctx"]["error"])
    needed = error["msg"].removeprefix("Input ")
    if error["type"] in ("model_type", "dict_type"):
        needed = "should be a table"
    elif error["type"] == "too_short":
        return f"{place} cannot be empty."
    return f"{place} {needed}, not {error['input']!r}."


def _resolved(scenario: Scenario) -> dict[str, Experiment]:
    """Each experiment laid over the one that it is like, or else over the top level."""
    done: dict[str, Experiment] = {}
    for name, own in (scenario.experiments or {_ONLY_EXPERIMENT: Experiment()}).items():
        if own.like is not None and own.like not in done:
            raise unknown("experiment", own.like, done, f"the file above experiments.{name}")
        with located(f"experiments.{name}"):
            done[name] = _over(done[own.like] if own.like else scenario, own)
    return done


def _over(base: Setup, own: Experiment) -> Experiment:
    for name in own.without:
        if name not in base.components:
            raise unknown("component", name, base.components, "what it builds on")
    components = {name: each for name, each in base.components.items() if name not in own.without}
    for name, table in own.components.items():
        inherited = components.get(name, {})
        same_type = table.get("type") in (None, inherited.get("type"))
        components[name] = _merged(inherited, table) if same_type else table
    connect = {k: v for k, v in base.connect.items() if split_name(k)[0] not in own.without}
    delayed = [name for name in base.delayed if split_name(name)[0] not in own.without]
    record = {key: getattr(own.record, key) for key in own.record.model_fields_set}
    inherited = {key: getattr(base, key) for key in _INHERITED - own.model_fields_set}
    return own.model_copy(
        update={
            **inherited,
            "components": components,
            "connect": {**connect, **own.connect},
            "delayed": own.delayed if "delayed" in own.model_fields_set else delayed,
            "record": base.record.model_copy(update=record),
        }
    )


def _merged(base: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**base, **own}
    for key, value in own.items():
        if isinstance(value, Mapping) and isinstance(base.get(key), Mapping):
            merged[key] = _merged(base[key], value)
    return merged
