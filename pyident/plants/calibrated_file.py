"""Reading a calibrated plant's file. The FMU in it is checked, but nothing of it is run."""

import base64
from typing import Annotated, Any

from pydantic import Field, FiniteFloat

from pyident._support.errors import InputError
from pyident._support.names import listed
from pyident.engine.integrators import Scheme
from pyident.fmi.archive import Archive
from pyident.models.noise import coefficients
from pyident.models.schema import SavedModel, Strict
from pyident.plants.calibrated import CalibratedPlant
from pyident.plants.plant import Plant
from pyident.plants.recordings import History, TimeShift


class _Scheme(Strict):
    implicit: bool
    substeps: Annotated[int, Field(ge=1, le=1024)]


class _Settings(Strict):
    timeout: float | None
    interface: str | None
    step: float | None
    tolerance: float | None


class _Fmu(Strict):
    name: str
    sha256: str
    base64: str


class _Clock(Strict):
    shift: FiniteFloat
    is_dated: bool


class _History(Strict):
    start_time: FiniteFloat | None
    clock: _Clock | None
    values: list[dict[str, FiniteFloat | str]]
    digests: list[str]
    numbers: list[int]
    states: list[str]
    noise: dict[str, Annotated[FiniteFloat, Field(gt=0)]] = Field(default_factory=dict)
    process_noise: dict[str, Annotated[FiniteFloat, Field(ge=0)]] = Field(default_factory=dict)

    def read(self) -> History:
        counted = sorted(set(self.numbers)) == list(range(len(set(self.numbers))))
        if not (counted and len(self.values) == len(self.digests) == len(self.numbers)):
            raise InputError("its history does not tell the same of each recording.")
        clock = TimeShift(**dict(self.clock)) if self.clock else None
        lists = tuple(self.values), tuple(self.digests), tuple(self.numbers), tuple(self.states)
        return History(self.start_time, clock, *lists, self.noise, self.process_noise)


class _Saved(SavedModel):
    starts: list[str]
    settle: Annotated[FiniteFloat, Field(ge=0)]
    scheme: _Scheme | None
    late: bool
    settings: _Settings
    values: dict[str, FiniteFloat | str]
    fmu: _Fmu
    history: _History | None = None


def from_document(document: dict[str, Any], blocks: Any = ()) -> CalibratedPlant:
    saved = _Saved.model_validate(document)
    try:
        archive = Archive(base64.b64decode(saved.fmu.base64), saved.fmu.name)
    except ValueError:
        archive = None
    if archive is None or archive.sha256 != saved.fmu.sha256:
        raise InputError("the FMU in it is damaged. Calibrate again, or restore the file.")
    # The list of estimates is what a person would edit, so it has the last word.
    noise = saved.noise_model
    colour = coefficients(noise, [port.name for port in saved.outputs], 0)[0]
    if missing := [name for name in colour if name not in saved.parameters]:
        raise InputError(f"its noise model lacks {listed(missing)}.")
    own = (name for name in saved.parameters if "@" not in name and name not in colour)
    estimates = {name: saved.parameters[name].value for name in own}
    plant = Plant(archive, parameters=saved.values | estimates, **dict(saved.settings))
    for port in saved.inputs:
        plant.writable(port.name)
    plant.readable([port.name for port in saved.outputs])
    if saved.history and (noisy := saved.history.process_noise):
        outputs = [port.name for port in saved.outputs]
        if list(saved.history.noise) != outputs or noisy.keys() - set(plant.states):
            raise InputError("its noise levels are not those of its outputs and states.")
    scheme = Scheme(**dict(saved.scheme)) if saved.scheme else None
    return CalibratedPlant(
        plant,
        **saved.shared(),
        scheme=scheme,
        late=saved.late,
        settle=saved.settle,
        starts=saved.starts,
        noise=noise,
        history=saved.history.read() if saved.history else None,
    ).with_cautions(saved.findings)
