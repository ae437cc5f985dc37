"""The failure of a run, with all that was saved from it."""

import numpy as np

from pyident._support.errors import RunError
from pyident.data.dataset import Dataset


class SimulationError(RunError):
    """A run crashed, hung, or gave values that are no numbers. The next run starts afresh.

    `time` is the simulated time in seconds, or None if the run never started. `data` is the
    Dataset up to there, or None, and `log` is what the FMU wrote.
    """

    time: float | None = None
    data: Dataset | None = None
    log: str = ""
    record: np.ndarray | None = None  # the rows that the job had finished
