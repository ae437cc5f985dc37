"""An FMU, as the master sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyident.cosim.members import Member, PortBinding, Running
from pyident.plants.open_loop import OpenLoop
from pyident.plants.replay import replay_notes

if TYPE_CHECKING:
    from pyident.plants.plant import Plant


@dataclass(kw_only=True)
class PlantMember(Member):
    """`inputs` are those that are connected, tunable parameters among them.

    A plant is read before its inputs are set. Only a `direct` one is read after, so that an
    input that passes straight through shows in the same tick.
    """

    plant: "Plant"
    direct: bool

    @classmethod
    def of(cls, name: str, plant: "Plant", dt: float | None) -> "PlantMember":
        return cls(
            name=name,
            outputs=tuple(plant.outputs),
            dt=dt,
            units={key: variable.unit for key, variable in plant.variables.items()},
            is_plant=True,
            plant=plant,
            direct=plant.is_immediate and any(plant.feedthrough.values()),
        )

    def start_value(self, port: str) -> float:
        return float(self.plant.changed.get(port, self.plant.variables[port].start or 0.0))

    def needs(self, output: str) -> Sequence[str]:
        passing = self.plant.feedthrough.get(output, ()) if self.direct else ()
        return [name for name in self.inputs if name in passing]

    def review(self, signals: Mapping[str, np.ndarray], dt: float) -> list[str]:
        """Doubts about its solver. `signals` are its own ports at its own steps, `dt` apart."""
        if not self.outputs:
            return []
        both = np.column_stack([signals[port] for port in (*self.inputs, *self.outputs)])
        u, y = np.hsplit(both, [len(self.inputs)])
        return replay_notes(OpenLoop(self.plant, dt, self.inputs, u, self.outputs, {}, 0, 0.0), y)

    def open(self, binding: PortBinding) -> Running:
        instance: Any = None
        y, readers = binding.y, binding.readers

        def start(t: float) -> None:
            nonlocal instance
            first = binding.first_inputs([self.start_value(port) for port in self.inputs])
            opened = self.plant.open(
                binding.dt, inputs=list(self.inputs), outputs=list(self.outputs), first=first
            )
            instance = binding.cleanup.enter_context(opened)

        def read(t: float) -> None:
            y[:] = instance.get()

        def set_and_read(t: float) -> None:
            instance.set([reader() for reader in readers])
            y[:] = instance.get()

        def advance(t: float) -> None:
            instance.set([reader() for reader in readers])
            instance.advance()

        late = set_and_read if self.direct else None
        return Running(step=late or read, start=start, peek=read, after_peek=late, advance=advance)
