"""From a component's table to the component."""

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pyident._support.errors import InputError, PyidentError
from pyident._support.names import listed, unknown
from pyident.cosim.components.sources import Noise, Playback, Schedule
from pyident.cosim.python_member import described
from pyident.data.dataset import as_names, sample_time
from pyident.data.excitation import excite
from pyident.plants.plant import Plant
from pyident.workflows.scenario.plugins import check_keys, imported
from pyident.workflows.scenario.schema import Experiment, flattened, is_reference

Settings = dict[str, Any]


@dataclass
class ComponentFactory:
    """Builds one experiment's components, and notes what the master must be told about them."""

    folder: Path
    experiment: Experiment
    repeat: int = 0
    results: Mapping[str, Any] = field(default_factory=dict)  # of the fits, by name
    periods: dict[str, float] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    files_read: list[Path] = field(default_factory=list)

    def build(self, name: str, table: Mapping[str, Any]) -> Any:
        settings = dict(table)
        kind = settings.pop("type", None)
        builders: dict[str, Callable[[str, Settings], Any]] = {
            "plant": self._plant,
            "model": self._model,
            "excitation": self._excitation,
            "playback": self._playback,
            "noise": lambda name, settings: _made(Noise, {"seed": self.seed(name), **settings}),
            "schedule": lambda name, settings: _made(Schedule, settings),
        }
        if isinstance(kind, str) and kind in builders:
            return builders[kind](name, settings)
        from pyident.cosim.components.catalogue import MODEL_BASED, STEP_COMPONENTS

        kinds = [*builders, *STEP_COMPONENTS, *MODEL_BASED, "module:Class"]
        if not isinstance(kind, str):
            raise InputError(f"It needs a type, one of: {listed(kinds)}.")
        if ":" in kind:
            return _made(imported(kind, self.folder), settings)
        if kind in STEP_COMPONENTS:
            return _made(STEP_COMPONENTS[kind], self._timed(settings))
        if kind in MODEL_BASED:
            return self._model_based(name, MODEL_BASED[kind], settings)
        raise unknown("type of component", kind, kinds)

    def seed(self, name: str) -> int:
        """A seed of its own for each name, which adding another component does not change."""
        entropy = [self.experiment.seed, self.repeat, zlib.crc32(name.encode())]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def plant_source(self, source: Any) -> str | Path:
        """A shipped plant's name, or a file beside the scenario."""
        is_file = Path(str(source)).suffix or (self.folder / str(source) / "package.mo").is_file()
        return self._file(source) if is_file else source

    def _file(self, name: Any) -> Path:
        if not isinstance(name, str):
            raise InputError(f"A file's name goes in quotes, unlike {name!r}.")
        self.files_read.append(self.folder / name)
        return self.files_read[-1]

    def _timed(self, settings: Settings) -> Settings:
        return settings if self.experiment.dt is None else {"dt": self.experiment.dt, **settings}

    def _plant(self, name: str, settings: Settings) -> Plant:
        if "dt" in settings:
            self.periods[name] = sample_time(settings.pop("dt"))
        extra = _called(as_names, {"names": settings.pop("outputs", ())})
        self.outputs += [f"{name}.{each}" for each in extra]
        if "source" in settings:
            settings["source"] = self.plant_source(settings["source"])
        if "parameters" in settings:
            settings["parameters"] = flattened(settings["parameters"])
        return _made(Plant, settings, others=("dt", "outputs"))

    def _model(self, name: str, settings: Settings) -> Any:
        from pyident.models.block_model import BlockModel
        from pyident.workflows.load import load

        if "file" in settings:
            return _made(lambda file: load(self._file(file)), settings)
        if "values" in settings:
            settings["values"] = flattened(settings["values"])
        return _made(BlockModel, self._timed(settings), others=("file",))

    def _model_based(self, name: str, maker: Callable[..., Any], settings: Settings) -> Any:
        """A filter or an MPC. None while the fit that it is built on is still to come."""
        from pyident.workflows.load import plant_or_model

        check_keys(settings, maker)
        given = settings.pop("model")
        settings = {key: flattened(value) for key, value in settings.items()}
        tables = self.experiment.components
        if is_reference(given):
            if (model := self.results.get(given["fit"])) is None:
                return None
        elif not isinstance(given, str):
            raise InputError(
                'model must name a component, a plant or a file, or be { fit = "NAME" }.'
            )
        elif tables.get(given, {}).get("type") in ("plant", "model"):
            model = replace(self, periods={}, outputs=[]).build(given, tables[given])
        else:
            model = plant_or_model(self.plant_source(given))
        settings = self._timed(settings) if isinstance(model, Plant) else settings
        return _called(maker, {"model": model, **settings})

    def _excitation(self, name: str, settings: Settings) -> Playback:
        settings = {"seed": self.seed(name), **self._timed(settings)}
        if "dt" not in settings:
            raise InputError("It needs dt, here or at the top of the file.")
        dt = sample_time(settings["dt"])
        settings.setdefault("samples", math.ceil(round((self.experiment.duration or 0) / dt, 6)))
        return Playback(_made(excite, settings), dt)

    def _playback(self, name: str, settings: Settings) -> Playback:
        from pyident.data.readers.read import read

        columns, gaps = settings.pop("columns", None), settings.pop("gaps", False)
        if "file" not in settings:
            raise InputError("It needs file.")
        source = self._file(settings.pop("file"))
        check_keys(
            settings, read, supplied=("source", "inputs", "outputs"), others=["columns", "gaps"]
        )
        role = "outputs" if gaps else "inputs"  # the reader fills the gaps of inputs
        return Playback(_called(read, {"source": source, role: columns, **settings}), gaps=gaps)


def _made(maker: Callable[..., Any], settings: Settings, others: tuple[str, ...] = ()) -> Any:
    check_keys(settings, maker, others=others)
    return _called(maker, settings)


def _called(maker: Callable[..., Any], settings: Settings) -> Any:
    try:
        return maker(**settings)
    except PyidentError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"These settings raised {described(error)}") from error
