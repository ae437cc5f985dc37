"""A run that has its checks as methods."""

import numpy as np

from pyident.plants import run_checks
from pyident.plants.runs import Run
from pyident.plants.runs import settling_samples as settling_samples


class OpenLoop(Run):
    def ignored_starts(self, y: np.ndarray | None = None) -> dict[str, float]:
        return run_checks.ignored_starts(self, y)

    def solver_notes(self, y: np.ndarray) -> list[str]:
        return [*run_checks.solver_notes(self, y)]
