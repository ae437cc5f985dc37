"""All that it takes to start one instance of an FMU, in whichever process."""

from dataclasses import dataclass

from pyident.fmi.archive import Archive
from pyident.fmi.description import Variable


@dataclass(frozen=True)
class Setup:
    archive: Archive
    name: str
    kind: str  # "cs" or "me"
    dt: float
    substeps: int  # communication steps in a sample
    tolerance: float | None
    values: dict[str, float | str]  # set before initialisation
    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    first: list[float] | None  # the inputs during initialisation
    sizes: tuple[float, ...] = ()  # for model exchange: the states' nominal values, unless 0
