"""One call of `fit`, checked and in the form that each method takes."""

from concurrent.futures import Executor
from dataclasses import dataclass

from pyident.estimate.blocks.estimable import Objective
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.models.block_model import BlockModel
from pyident.models.network import network
from pyident.models.noise import Noise
from pyident.models.structure import Chain


@dataclass(frozen=True, eq=False)
class Request:
    """`start` is a model or values by name, from which to begin in place of a search for one."""

    records: Records
    structure: Chain
    noise: Noise | None
    options: Options
    start: BlockModel | dict[str, float] | None = None
    executor: Executor | None = None

    def objective(self) -> Objective:
        first = self.records.first
        layout = network(self.structure, self.noise, first.inputs, first.outputs, first.dt)
        return Objective(layout, self.records, self.options)
