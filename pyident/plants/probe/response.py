"""What the steps from one input to one output show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyident.plants.probe.step_tests import LATEST_SETTLING, SAMPLES, is_ramp, settling_share, slope

ALIKE = 0.03  # the share of the largest response by which a model may miss and still count as good
_FAIR = 0.1  # the same for one static block, before a second is advised
NO_EFFECT, SETTLES, INTEGRATES, UNSETTLED = "no effect", "settles", "integrates", "does not settle"


@dataclass(frozen=True)
class StepFigures:
    """One step's figures. For an integrating plant the gain is per second, and `t63` its lag."""

    size: float
    gain: float
    delay: float | None = None  # until 2% of the change
    t63: float | None = None
    overshoot: float | None = None  # as shares of the change
    undershoot: float | None = None


@dataclass(frozen=True, eq=False)
class Response:
    """`moves[i]` is the output's course, from `y_rest`, after the input has gone to `u[i]`."""

    input: str
    output: str
    dt: float
    u: np.ndarray
    u_rest: float
    y_rest: float
    moves: np.ndarray

    @property
    def time(self) -> np.ndarray:
        return self.dt * np.arange(self.moves.shape[1])

    @cached_property
    def kind(self) -> str:
        ends = self.moves[[0, -1]]
        if not self.moves.any():
            return NO_EFFECT
        if is_ramp(ends):
            return INTEGRATES
        return SETTLES if settling_share(ends) < LATEST_SETTLING else UNSETTLED

    @property
    def curve(self) -> np.ndarray:
        """The static curve: the output's last value at each `u`, or an integrator's rate."""
        if self.kind == INTEGRATES:
            return slope(self.moves) / self.dt
        return self.y_rest + self.moves[:, -1]

    @property
    def down(self) -> StepFigures:
        return self._step(0)

    @property
    def up(self) -> StepFigures:
        return self._step(-1)

    @property
    def instant(self) -> bool:
        return self.kind == SETTLES and settling_share(self.moves) <= 1 / SAMPLES

    @cached_property
    def misfits(self) -> dict[str, float]:
        """By about how much each family misses these steps, with a linear block of any shape."""
        sizes, moves = self.u - self.u_rest, self.moves
        # A linear plant's responses are one course times the step; a Hammerstein's, times anything.
        strongest = np.linalg.svd(moves, full_matrices=False)[0][:, 0]
        models = {"linear": _scaled(moves, sizes), "hammerstein": _scaled(moves, strongest)}
        finals = moves[:, -1] * np.sign(moves[-1, -1] - moves[0, -1])
        if self.kind == SETTLES and np.all(np.diff(finals) > 0):
            # A Wiener plant's are linear once they are taken back through the static curve.
            inner = _through(moves * np.sign(moves[-1, -1] - moves[0, -1]), finals, sizes)
            # Where the curve is flat, the output tells little about the signal inside.
            weights = (np.abs(finals) / np.where(sizes, np.abs(sizes), 1))[:, None] ** 2
            course = (weights * sizes[:, None] * inner).sum(0) / (weights.T @ sizes**2)
            models["wiener"] = _through(np.outer(sizes, course), sizes, moves[:, -1])
        largest = np.abs(moves).max() or 1.0
        return {name: float(np.abs(y - moves).max() / largest) for name, y in models.items()}

    @property
    def family(self) -> str | None:
        """The simplest structure that can follow these steps, in the text form of `fit`."""
        if self.kind in (NO_EFFECT, UNSETTLED):
            return None
        misfits = dict(self.misfits)
        linear = misfits.pop("linear")
        if self.instant:
            return "poly(1)" if linear <= ALIKE else "pwl(8)"
        if linear <= ALIKE:
            return self._linear_family()
        if self.kind == INTEGRATES:
            return "pwl(5), ipdt"
        best = min(misfits, key=misfits.__getitem__)
        return best if misfits[best] <= _FAIR else "hammerstein-wiener"

    @property
    def time_scale(self) -> float | None:
        """The shorter rise, from the end of the dead time to 63%."""
        if self.instant:
            return None
        rises = [step.t63 - (step.delay or 0.0) for step in (self.down, self.up) if step.t63]
        return min((rise for rise in rises if rise > self.dt / 10), default=None)

    def _linear_family(self) -> str:
        if self.kind == INTEGRATES:
            return "ipdt"
        step = self.up
        if step.t63 is None or (step.overshoot or 0.0) > ALIKE:
            return "oe"
        if (step.undershoot or 0.0) > ALIKE:
            return "sopdt(zero)"
        share = self.moves[-1] / self.moves[-1, -1]
        tau = max(1.5 * (step.t63 - self._crossing(share, 0.283)), self.dt / 10)  # two-point rule
        first_order = -np.expm1(-np.maximum(self.time - max(step.t63 - tau, 0), 0) / tau)
        return "fopdt" if np.abs(first_order - share).max() <= ALIKE else "sopdt"

    def _step(self, index: int) -> StepFigures:
        size, move = float(self.u[index] - self.u_rest), self.moves[index]
        if self.kind == INTEGRATES and (rate := float(self.curve[index])):
            lag = self.time[-1] - move[-1] / rate
            return StepFigures(size, rate / size, t63=lag if lag > self.dt / 10 else 0.0)
        if self.kind != SETTLES or abs(move[-1]) <= 0.01 * np.abs(move).max():
            return StepFigures(size, float(move[-1]) / size if self.kind != UNSETTLED else np.nan)
        share = move / move[-1]
        delay, t63 = self._crossing(np.abs(share), 0.02), self._crossing(share, 0.632)
        return StepFigures(
            size, move[-1] / size, delay, t63, share.max() - 1, max(-share.min(), 0.0)
        )

    def _crossing(self, share: np.ndarray, level: float) -> float:
        row = int(np.argmax(share >= level))
        rows = slice(max(row - 1, 0), row + 1)
        return float(np.interp(level, share[rows], self.time[rows]))


def _scaled(moves: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The nearest responses that are one course, times each of the factors."""
    return np.outer(factors, factors @ moves) / (factors @ factors)


def _through(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A broken line, which goes straight on past its ends."""
    piece = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    return values[piece] + (np.diff(values) / np.diff(knots))[piece] * (x - knots[piece])
