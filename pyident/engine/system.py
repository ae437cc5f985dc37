"""A step with its numbers filled in: what runs in a loop, and what is exported."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyident.engine.step import Step, column, require_short

_LONGEST_LINE = 1_000_000  # each sample of it is a symbol


@dataclass(frozen=True)
class Port:
    """A named signal. `start` is its operating point, and `low` to `high` its fitted range.

    Of a fitted output, `noise` is the standard deviation of the sensor's noise, and `resolution`
    its step. Both are 0 where they are not known.
    """

    name: str
    unit: str = ""
    start: float = 0.0
    low: float | None = None
    high: float | None = None
    description: str = ""
    noise: float = 0.0
    resolution: float = 0.0


@dataclass(frozen=True, eq=False)
class System:
    """A sampled system with no free parameter, whose delay lines are part of its state.

    `function` maps (x, u) to (x_next, y), and `start` maps the first input to the first x.
    """

    function: ca.Function
    start: ca.Function
    dt: float
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    description: str = ""

    @classmethod
    def of(
        cls,
        step: Step,
        p: np.ndarray,
        dt: float,
        inputs: Sequence[Port],
        outputs: Sequence[Port],
        description: str = "",
    ) -> "System":
        """Bind p. The state is the step's own, then each line from its oldest value on."""
        kind = step.kind
        require_short(step.line_lengths(p), _LONGEST_LINE)
        own, u = kind.sym("x", step.nx), kind.sym("u", step.nu)
        lines = [kind.sym("line", int(length)) for length in step.line_lengths(p)]
        own_next, y, sent = step.function(own, u, p, column([line[0] for line in lines], kind))
        own_start, fill = step.start(u, p)
        shifted = [ca.vertcat(line, sent[i])[1:] for i, line in enumerate(lines)]
        filled = [ca.repmat(fill[i], line.numel()) for i, line in enumerate(lines)]
        function = ca.Function(
            "step",
            [ca.vertcat(own, *lines), u],
            [column([own_next, *shifted], kind), column(y, kind)],
            ["x", "u"],
            ["x_next", "y"],
        )
        start = ca.Function("start", [u], [column([own_start, *filled], kind)], ["u"], ["x"])
        return cls(function, start, dt, tuple(inputs), tuple(outputs), description)

    @property
    def feedthrough(self) -> np.ndarray:
        """Whether y[k] depends on u[k]: Booleans, outputs by inputs."""
        shape = len(self.outputs), len(self.inputs)
        if 0 in shape:
            return np.zeros(shape, dtype=bool)
        return ca.DM(self.function.jac_sparsity(1, 1), 1).full().reshape(shape) != 0
