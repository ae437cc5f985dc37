"""A model of blocks on a recording whose inputs run straight from one sample to the next.

The model stays one for held inputs. It gets each input's mean over the sample, and a process
model, which is continuous in time, also a correction that makes that exact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyident.data.dataset import Dataset
from pyident.data.intersample import stairs
from pyident.engine.run import begin, run
from pyident.models.blocks.process import ProcessBlock
from pyident.models.network import network

_STAIRS = 16


def is_continuous(model: Any) -> bool:
    """Whether its parameters hold at any sample time."""
    blocks = [node.block for node in model.network.nodes] if hasattr(model, "network") else [None]
    return all(isinstance(each, ProcessBlock) or getattr(each, "static", False) for each in blocks)


@dataclass(frozen=True, eq=False)
class OnLinearInputs:
    """Has a model's `free_run` and `follow`, for the inputs of this one recording."""

    model: Any
    recording: Dataset

    @cached_property
    def means(self) -> np.ndarray:
        return stairs(self.recording, 1)

    @cached_property
    def correction(self) -> np.ndarray:
        """What the outputs gain from the inputs' slopes."""
        model, first = self.model, self.recording.u_matrix[0]
        if not is_continuous(model):
            return np.zeros((len(self.recording), len(model.outputs)))
        fine = network(
            model.structure, model.noise, model.inputs, model.outputs, model.dt / _STAIRS
        )
        u = stairs(self.recording, _STAIRS)
        exact = run(fine.step, model.p, u, begin(fine.step, model.p, first))[::_STAIRS]
        return np.nan_to_num(exact - run(model.network.step, model.p, self.means))

    def free_run(self, u: np.ndarray, first: np.ndarray) -> np.ndarray:
        return (
            self.model.free_run(self.means, first - self.correction[: len(first)]) + self.correction
        )

    def follow(
        self, u: np.ndarray, y: np.ndarray, init: int, steps: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        simulated, predicted = self.model.follow(self.means, y - self.correction, init, steps)
        return simulated + self.correction, predicted + self.correction
