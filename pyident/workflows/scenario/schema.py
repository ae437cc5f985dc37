"""What a scenario file may hold."""

import re
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from pyident._support.names import unknown

VERSION = 2


def flattened(table: Any, leaf_keys: Collection[str] = ()) -> Any:
    """TOML reads the bare key `plant.u` as nested tables; make it one name again.

    A table that holds only `leaf_keys` is a value.
    """
    if not isinstance(table, Mapping):
        return table
    flat = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value.keys() - set(leaf_keys):
            inner = flattened(value, leaf_keys)
            flat.update({f"{key}.{name}": each for name, each in inner.items()})
        else:
            flat[key] = value
    return flat


def _file_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w-]{0,79}", name):
        raise ValueError("It also names a file, so use only letters, digits, _ and -.")
    return name


def _by_name(signals: Any) -> Any:
    """A signal or a list of them is recorded under its own name."""
    listed = _as_list(signals)
    return {str(name): name for name in listed} if isinstance(listed, list) else flattened(listed)


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _short_for(key: str) -> BeforeValidator:
    return BeforeValidator(lambda value: value if isinstance(value, Mapping) else {key: value})


def _driver(value: Any) -> str | float:
    if not isinstance(value, str | int | float):
        raise ValueError('It must be a signal such as "pid.u", a sum of signals, or a number.')
    return value


def is_reference(value: Any) -> bool:
    """Whether this is `{ fit = "name" }`, which stands for an earlier fit's model."""
    return isinstance(value, Mapping) and list(value) == ["fit"] and isinstance(value["fit"], str)


def _structure(value: Any) -> Any:
    choices = value if isinstance(value, list) else [value]
    if not all(isinstance(each, str) for each in choices):
        raise ValueError('It must be a structure such as "fopdt", or a list to choose from.')
    return value


def _number_or_text(value: Any) -> str | float:
    if not isinstance(value, str | int | float):
        raise ValueError("It must be a number, or text in quotes.")
    return value


def _row_range(text: Any) -> slice:
    found = re.fullmatch(r"\s*(\d*)\s*:\s*(\d*)\s*", text) if isinstance(text, str) else None
    if not found:
        raise ValueError(f'It must be "FIRST:END", as in "0:700", not {text!r}.')
    return slice(*(int(end) if end else None for end in found.groups()))


Name = Annotated[str, AfterValidator(_file_name)]
Names = Annotated[list[str], BeforeValidator(_as_list)]
Signals = Annotated[dict[str, str], BeforeValidator(_by_name)]
Rows = Annotated[Any, AfterValidator(_row_range)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Size = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=0)]


class Table(BaseModel):
    """A table that refuses a key that it does not know, and suggests the nearest."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid")

    @classmethod
    def known(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and cls.model_config["extra"] == "forbid":
            for key in table:
                if key not in cls.known():
                    raise unknown("key", key, cls.known())
        return table


class NoiseLevel(Table):
    std: Size | None = None
    relative: Size | None = None
    nsr: Size | None = None

    @model_validator(mode="after")
    def _one_measure(self) -> "NoiseLevel":
        if len(self.model_fields_set) != 1:
            raise ValueError("Give exactly one of std, relative and nsr.")
        return self


class Record(Table):
    inputs: Signals | None = None
    outputs: Signals | None = None
    others: Signals | None = None
    noise: Annotated[
        dict[str, Annotated[NoiseLevel, _short_for("std")]],
        BeforeValidator(lambda table: flattened(table, NoiseLevel.known())),
    ] = {}


class Setup(Table):
    """What the top level and each experiment share."""

    title: str = ""
    seed: Count = 0
    dt: Seconds | None = None
    duration: Seconds | None = None
    tolerance: Annotated[float, Field(gt=0)] | None = None
    system: str | None = None
    components: dict[str, dict[str, Any]] = {}
    connect: Annotated[
        dict[str, Annotated[Any, AfterValidator(_driver)]],
        # pydantic 2.7 would pass its validation info as the optional argument.
        BeforeValidator(lambda table: flattened(table)),
    ] = {}
    delayed: Names = []
    record: Record = Record()


class Experiment(Setup):
    like: str | None = None
    without: Names = []

    @property
    def fits(self) -> list[str]:
        """The fits on whose models its components are built. It runs after them."""
        models = (table.get("model") for table in self.components.values())
        return [each["fit"] for each in models if each and is_reference(each)]


class Validation(Table):
    data: str
    rows: Rows = slice(None)
    init: Count = 0
    min_fit: float | None = None


class Fit(Table):
    """Any other key is an option of `fit`, or of `calibrate`."""

    model_config = ConfigDict(extra="allow")

    title: str = ""
    data: Names = []
    inputs: Names | None = None
    outputs: Names | None = None
    rows: Rows = slice(None)
    intersample: str | dict[str, Any] = "hold"
    model: Annotated[Any, AfterValidator(_structure)] = None
    calibrate: str | None = None
    validation: Annotated[Validation, _short_for("data")] | None = Field(None, alias="validate")
    may_fail: bool = False
    report: Literal["full", "brief", "none"] = "full"

    @model_validator(mode="after")
    def _one_task(self) -> "Fit":
        if self.model is not None and self.calibrate is not None:
            raise ValueError("Give either model or calibrate, not both.")
        return self


class Plot(Table):
    title: str = ""
    experiments: Names = []
    panels: Annotated[list[Annotated[Names, Field(min_length=1)]], Field(min_length=1)]
    caption: str = ""


class Figure(Table):
    label: str
    value: str | None = None
    published: Annotated[Any, AfterValidator(_number_or_text)] = None
    unit: str = ""
    remark: str = ""


class Scenario(Setup):
    version: int
    description: str = ""
    hook: str | None = None
    time_unit: Literal["s", "min", "h"] | None = None
    experiments: dict[Name, Experiment] = {}
    fits: dict[Name, Fit] = {}
    plots: list[Plot] = []
    figures: list[Figure] = []
