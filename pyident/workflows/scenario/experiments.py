"""One experiment: its loop, checked and ready, and what is recorded of it."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyident._support.errors import InputError, located
from pyident._support.names import unknown
from pyident.cosim.master import Cosimulation
from pyident.cosim.record import LoopRecord
from pyident.coupling.links import full_name, parse_link
from pyident.plants.plant import Plant
from pyident.ssp.files import is_system
from pyident.workflows.scenario.components import ComponentFactory
from pyident.workflows.scenario.schema import Experiment, NoiseLevel


class PreparedExperiment:
    """Making one refuses whatever is wrong with the experiment, before anything runs.

    One that `waits` for the `results` of fits has only had its other components checked.
    """

    def __init__(
        self,
        experiment: Experiment,
        folder: Path,
        repeat: int = 0,
        results: Mapping[str, Any] | None = None,
    ) -> None:
        sources = [
            experiment.system,
            *(each.get("source") for each in experiment.components.values()),
        ]
        if experiment.duration is None and not any(map(is_system, sources)):
            raise InputError("duration is missing; give it in seconds.")
        if not (experiment.components or experiment.system):
            raise InputError("There is no component; add a table such as [components.plant].")
        self.experiment = experiment
        self.factory = ComponentFactory(folder, experiment, repeat, results or {})
        self.components = {}
        if experiment.system is not None:
            if not is_system(experiment.system):
                raise InputError(f"system must be an .ssp or .ssd file, not {experiment.system!r}.")
            self.components[""] = Plant(self.factory.plant_source(experiment.system))
        for name, table in experiment.components.items():
            with located(f"components.{name}"):
                self.components[name] = self.factory.build(name, table)
        self.waits = any(each is None for each in self.components.values())
        if self.waits:
            return
        self.loop = Cosimulation(
            self.components,
            experiment.connect,
            experiment.duration,
            dt=experiment.dt,
            tolerance=experiment.tolerance,
            periods=self.factory.periods,
            outputs=self.factory.outputs,
            delayed=experiment.delayed,
        )
        ports = self.loop.outline()
        with located("record"):
            self.outline = with_ports(self.record(ports), ports)

    def record(self, ports: LoopRecord) -> LoopRecord:
        """The chosen signals under their chosen names, with the measurement noise added."""
        wanted = self.experiment.record
        inputs = _or_own(wanted.inputs, ports.inputs)
        outputs = _or_own(wanted.outputs, ports.outputs)
        chosen = wanted.inputs is not None or wanted.outputs is not None
        rest = [] if chosen else [name for name in ports.signals if name not in inputs | outputs]
        signals, units = {}, {}
        for name, text in [
            *inputs.items(),
            *outputs.items(),
            *_or_own(wanted.others, rest).items(),
        ]:
            if name in signals:
                raise InputError(f"Two signals are called {name!r}; give each its own name.")
            link = parse_link(text, ports.signals, "signal", "the loop")
            signals[name] = link.value(lambda each: ports[full_name(each)]) + np.zeros(len(ports))
            if link.terms and abs(link.terms[0][0]) == 1:
                units[name] = ports.units.get(full_name(link.terms[0][1]), "")
        for name, level in wanted.noise.items():
            if name not in signals:
                raise unknown("signal", name, signals, "the record to add noise to")
            rng = np.random.default_rng(self.factory.seed(f"record.{name}"))
            signals[name] += _noise_std(level, signals[name]) * rng.normal(size=len(ports))
        return LoopRecord(
            signals,
            ports.dt,
            inputs=list(inputs),
            outputs=list(outputs),
            units=units,
            start=ports.start,
            notes=ports.notes,
        )


def with_ports(record: LoopRecord, ports: LoopRecord) -> LoopRecord:
    """The record, from which any other port can be chosen too."""
    return LoopRecord(
        {**record.signals, **ports.signals, **record.signals},
        record.dt,
        inputs=record.inputs,
        outputs=record.outputs,
        units={**ports.units, **record.units},
    )


def _or_own(given: Mapping[str, str] | None, default: Iterable[str]) -> dict[str, str]:
    return {name: name for name in default} if given is None else dict(given)


def _noise_std(level: NoiseLevel, signal: np.ndarray) -> float:
    if not len(signal):
        return 0.0
    if level.relative is not None:
        return level.relative * float(np.std(signal))
    if level.nsr is not None:
        # Gaussian noise has a mean size of std·√(2/π).
        return level.nsr * float(np.abs(signal - signal[0]).mean()) * math.sqrt(math.pi / 2)
    return level.std or 0.0
