"""One structure and noise model that a search may try."""

from dataclasses import dataclass

from pyident.estimate.blocks.estimable import Objective
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.estimate.request import Request
from pyident.models.noise import Noise
from pyident.models.structure import Chain


@dataclass(frozen=True)
class Candidate:
    structure: Chain
    noise: Noise | None = None

    def objective(self, records: Records, options: Options) -> Objective:
        return Request(records, self.structure, self.noise, options).objective()
