"""Reading and checking the part of a model file that all kinds of model share."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, model_validator

from pyident._support.findings import Finding, as_finding
from pyident._support.names import unknown
from pyident.engine.system import Port
from pyident.models.catalogue import NOISES, construct
from pyident.models.noise import Noise
from pyident.models.parameters import Parameter

_ROUNDING = 1e-15


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class SavedPort(Strict):
    name: str
    unit: str
    start: FiniteFloat
    low: float | None
    high: float | None
    description: str
    noise: Annotated[FiniteFloat, Field(ge=0)] = 0.0
    resolution: Annotated[FiniteFloat, Field(ge=0)] = 0.0


class SavedParameter(Strict):
    value: FiniteFloat
    std: float
    unit: str
    fixed: bool
    lower: float
    upper: float


class SavedPart(Strict):
    type: str
    options: dict[str, Any] = {}
    parts: list["SavedPart"] = []


class SavedModel(Strict):
    """Each kind of model adds its own fields in a subclass."""

    kind: str
    version: int
    cautions: list[str] = Field(default_factory=list)
    caution_codes: list[tuple[str, str]] = Field(default_factory=list)
    noise: SavedPart | None = None
    dt: Annotated[FiniteFloat, Field(gt=0)]
    inputs: list[SavedPort]
    outputs: Annotated[list[SavedPort], Field(min_length=1)]
    parameters: dict[str, SavedParameter]
    covariance: list[list[FiniteFloat]] | None

    @model_validator(mode="after")
    def _consistent(self) -> "SavedModel":
        count, rows = len(self.parameters), self.covariance
        if rows is not None and {len(rows), *map(len, rows)} != {count}:
            raise ValueError(f"the covariance must be {count} by {count}")
        variances = [row[i] for i, row in enumerate(rows or [])] or [0.0] * count
        for (name, each), variance in zip(self.parameters.items(), variances, strict=True):
            if each.std < 0 or variance < -_ROUNDING * np.abs(rows or 0.0).max():
                raise ValueError(f"{name} has a negative variance or standard deviation")
        names = [port.name for port in self.inputs + self.outputs]
        if len(set(names)) < len(names):
            raise ValueError("two signals have the same name")
        return self

    @property
    def findings(self) -> list[Finding]:
        """The cautions. Where a person has edited their list, the codes no longer apply."""
        if len(self.caution_codes) != len(self.cautions):
            return [as_finding(text, "serious") for text in self.cautions]
        pairs = zip(self.cautions, self.caution_codes, strict=True)
        return [Finding(code, text, subject, "serious") for text, (code, subject) in pairs]

    @property
    def noise_model(self) -> Noise | None:
        if self.noise is None:
            return None
        if self.noise.type not in NOISES:
            raise unknown("noise model", self.noise.type, NOISES)
        noise: Noise = construct(self.noise.type, NOISES[self.noise.type], [], self.noise.options)
        return noise

    def shared(self) -> dict[str, Any]:
        """The arguments of `Model.__init__`."""
        return {
            "dt": self.dt,
            "input_ports": [Port(**dict(port)) for port in self.inputs],
            "output_ports": [Port(**dict(port)) for port in self.outputs],
            "parameters": [Parameter(name, **dict(each)) for name, each in self.parameters.items()],
            "covariance": None if self.covariance is None else np.array(self.covariance),
        }
