"""One structure and noise model that a search may try."""

from dataclasses import dataclass

from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.models.noise import Noise
from pyident.models.structure import Chain


@dataclass(frozen=True)
class Candidate:
    structure: Chain
    noise: Noise | None = None

    def estimable(self, records: Records, options: Options) -> BlockEstimable:
        return BlockEstimable(records, options, self.noise, structure=self.structure)
