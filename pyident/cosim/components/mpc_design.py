"""What an MPC takes from its model's own response: scales, defaults, loads and the final cost."""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import qr

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.cosim.components.dynamics import LOAD, NOISE, NONE, StepDynamics, as_step, times
from pyident.engine.run import evaluate, run
from pyident.engine.step import column
from pyident.engine.system import Port
from pyident.models.kalman import opened, pattern, spread, square_root

_LONGEST = 50  # samples of a response that the defaults look at, after the dead time
_SHORTEST_HORIZON, _LONGEST_HORIZON = 10, 30  # likewise
_SETTLED = 0.1
# These give a sensitivity peak of 1.3 to 1.9 on lags, dead times, integrators and resonances.
_SPEED, _FILTER, _ROUGHNESS = 4.0, 2.0, 2.5
_WEAK = 1e-3  # a direction of the scaled gain that no load on the inputs can stand for
_MOST_GROWTH = 1e6
_TAIL_DOUBLINGS = 12


def read_before_moving(dynamics: StepDynamics, moved: list[int]) -> StepDynamics:
    """A controller reads the outputs before it moves, so a direct effect shows a sample later."""
    step = dynamics.step
    direct = [at for at in moved if dynamics.direct[at]]
    if not direct:
        return dynamics
    kind = ca.SX if step.function.is_a("SXFunction") else ca.MX
    x, last, u = kind.sym("x", step.nx), kind.sym("last", len(direct)), kind.sym("u", step.nu)
    before = kind(u)
    before[direct] = last
    none = [kind(0, 1)] * 2
    x_next, y = (
        step.function.call([x, each, *none], True, False)[i] for i, each in enumerate((u, before))
    )
    function = ca.Function("step", [ca.vertcat(x, last), u], [ca.vertcat(x_next, u[direct]), y])
    first = step.kind.sym("u", step.nu)
    start = ca.Function("start", [first], [ca.vertcat(step.start(first, [])[0], first[direct])])
    return replace(dynamics, step=as_step(function, start))


@dataclass(frozen=True, eq=False)
class LocalDynamics:
    """The model near its start, in the states that the `moved` inputs reach.

    B is a secant over half of each input's `span`, so that a dead zone does not hide the gain.
    """

    dynamics: StepDynamics
    moved: list[int]
    span: np.ndarray
    reached: list[int]
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    speed: float

    @classmethod
    def of(
        cls,
        dynamics: StepDynamics,
        moved: list[int],
        low: np.ndarray,
        high: np.ndarray,
        speed: float,
    ) -> "LocalDynamics":
        function, u = dynamics.step.function, dynamics.operating_point
        span = np.array(
            [_span(dynamics.inputs[at], *each) for at, *each in zip(moved, low, high, strict=True)]
        )
        x = dynamics.start(u)
        marked = pattern(function, 0, 1)[:, moved].any(axis=1)
        reached = np.flatnonzero(spread(pattern(function, 0, 0), marked)).tolist()
        symbols, (x_next, y, _) = opened(function)
        slopes = [ca.densify(ca.jacobian(each, symbols[0]).T) for each in (x_next, y)]
        a, c = evaluate(ca.Function("slopes", symbols[:2], slopes), x, u)
        b = np.empty((len(x), len(moved)))
        for j, at in enumerate(moved):
            sides = np.tile(u, (2, 1))
            sides[:, at] = np.clip(u[at] + np.array([0.25, -0.25]) * span[j], low[j], high[j])
            above, below = (evaluate(function, x, each, NONE, NONE)[0] for each in sides)
            b[:, j] = (above - below) / (sides[0, at] - sides[1, at])
        a, c = a.reshape(len(x), len(x)), c.reshape(dynamics.step.ny, len(x))
        a, b, c = a[np.ix_(reached, reached)], b[reached], c[:, reached]
        if not np.isfinite(a.sum() + b.sum() + c.sum()):
            raise InputError(
                f"The step of {dynamics.source.name} gives no numbers near its start. Give limits "
                "within which it is valid, or another start."
            )
        return cls(dynamics, moved, span, reached, a, b, c, speed)

    @cached_property
    def growth(self) -> float:
        """The largest size of a pole."""
        return float(np.abs(np.linalg.eigvals(self.a)).max(initial=0))

    @cached_property
    def steps(self) -> np.ndarray:
        """y[k] from k = 1 after a step of each input's span: samples by outputs by inputs.

        It ends once it has settled, or has grown fivefold, or is long beside the dead time.
        """
        x, rows = np.zeros_like(self.b), []
        with np.errstate(all="ignore"):
            for _ in range(4 * len(x) + 8 * _LONGEST):
                x = self.a @ x + self.b * self.span
                rows.append(self.c @ x)
        steps = np.array(rows)
        dead = int((steps != 0).argmax(axis=0).max(initial=0))
        length = max(_LONGEST, 3 * dead)
        if self.growth > 1 + 1e-6:
            return steps[: dead + 1 + int(min(length, np.log(5) / np.log(self.growth)))]
        gap = np.abs(steps - steps[-1]) > _SETTLED * np.abs(steps).max(axis=(0, 2), keepdims=True)
        settled = np.flatnonzero(gap.any(axis=(1, 2))).max(initial=0) + 2
        return steps[: min(max(settled, dead + 1), dead + length)]

    @cached_property
    def dead_times(self) -> np.ndarray:
        """Samples in which nothing shows, outputs by inputs; 0 where nothing ever does."""
        return (self.steps != 0).argmax(axis=0)

    @cached_property
    def reach(self) -> np.ndarray:
        """How far the inputs' spans move each output."""
        return np.abs(self.steps).max(axis=(0, 2))

    @cached_property
    def aims(self) -> np.ndarray:
        """For each input, the frequency up to which to control, in radians a sample.

        It is a few times the model's own pace, as far as the time until it responds allows.
        """
        size = np.linalg.norm(self.steps / self.reach[:, None], axis=1)
        begun, done = (1 + (size >= part * size.max(axis=0)).argmax(axis=0) for part in (0.1, 0.63))
        return np.minimum(self.speed * np.minimum(_SPEED / done, 1 / begun), np.pi)

    @cached_property
    def gains(self) -> np.ndarray:
        """From each input's moves to the outputs, at its aim, in spans and reaches.

        Optimal control and optimal filtering both act up to where this meets their weights' ratio.
        """
        gains = [
            self.c @ np.linalg.solve(np.exp(1j * aim) * np.eye(len(b)) - self.a, b) / self.reach
            for aim, b in zip(self.aims, (self.b * self.span).T, strict=True)
        ]
        return np.linalg.norm(gains, axis=1) / self.aims

    @property
    def horizon(self) -> int:
        dead = int(self.dead_times.max())
        shortest = 2 if self.growth > 2 else _SHORTEST_HORIZON
        return dead + int(np.clip(len(self.steps) - dead, shortest, _LONGEST_HORIZON))

    @property
    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """For the outputs' errors, and for the inputs' moves."""
        return self.reach**-2, (self.gains / self.span) ** 2

    def check(self, horizon: int | None) -> None:
        """Refuse what no solve could mend."""
        dynamics = self.dynamics
        inputs, outputs = [dynamics.inputs[at].name for at in self.moved], dynamics.source.outputs
        shows = (self.steps != 0).any(axis=0)
        if idle := [name for name, acts in zip(inputs, shows.any(axis=0), strict=True) if not acts]:
            raise InputError(
                f"{listed(idle)} moves no output of {dynamics.source.name} near its start. Give "
                "another start or wider limits, or name it in disturbances."
            )
        if still := [
            port.name for port, acts in zip(outputs, shows, strict=True) if not acts.any()
        ]:
            raise InputError(
                f"{listed(still)} follows none of {listed(inputs)} near the start, so it cannot "
                "be controlled. Leave it out of outputs."
            )
        i, j = np.unravel_index(self.dead_times.argmax(), self.dead_times.shape)
        if horizon is not None and horizon <= (dead := int(self.dead_times[i, j])):
            raise InputError(
                f"The horizon of {horizon} samples ends within the dead time from {inputs[j]} to "
                f"{outputs[i].name}, which is {dead} samples ({dead * dynamics.source.dt:g} s). "
                f"Give a horizon of about {self.horizon}, or leave it out."
            )
        if horizon is not None and horizon * np.log(max(self.growth, 1)) > np.log(_MOST_GROWTH):
            raise InputError(
                f"The model is unstable, and grows too far to be planned over {horizon} samples. "
                f"Give a horizon of about {self.horizon}, or leave it out."
            )

    def with_loads(
        self, noise: np.ndarray, rough: bool
    ) -> tuple[StepDynamics, dict[str, float], dict[str, float]]:
        """The model with a load for each output, which is what removes offsets; the loads' walks;
        and, if they are to be `rough`, white noise beside them, which makes the loop more robust.

        A load acts as an input does at the start, but linearly, so that no curve of the model
        can limit it. Where the inputs cannot move all outputs apart, the rest add to outputs.
        """
        dynamics, step = self.dynamics, self.dynamics.step
        basis, triangle, order = qr(self.steps[-1] / self.reach[:, None], pivoting=True)
        rank = int(np.sum(np.abs(np.diag(triangle)) > _WEAK))
        on_inputs, rest = sorted(order[:rank]), basis[:, rank:].T
        on_outputs = sorted(qr(rest, pivoting=True)[2][: len(rest)]) if len(rest) else []
        pace, walks = _FILTER * float(np.mean(noise / self.reach)), {}
        whites: dict[str, float] = {}
        for j in on_inputs:
            name = dynamics.inputs[self.moved[j]].name
            walks[name + LOAD] = float(pace * self.span[j] / self.gains[j])
            whites |= {name: float(_ROUGHNESS * walks[name + LOAD] / self.aims[j])} if rough else {}
        for i in on_outputs:
            name = dynamics.source.outputs[i].name
            walks[name + LOAD] = float(pace * self.reach[i] / self.gains.max() / _FILTER**2)

        (x, u, *_), (x_next, y, _) = opened(step.function)
        loads, white = type(x).sym("loads", step.ny), type(x).sym("white", len(whites))
        directions = np.zeros((step.nx, rank))
        directions[self.reached] = self.b[:, on_inputs]
        first, second = ca.vertsplit(loads, [0, rank, step.ny])
        x_next += times(directions, first + white if rough else first)
        results = [
            ca.vertcat(x_next, loads, ca.DM.zeros(len(whites))),
            y + times(np.eye(step.ny)[:, on_outputs], second),
        ]
        function = ca.Function("step", [ca.vertcat(x, loads, white), u], results)
        u = step.kind.sym("u", step.nu)
        x_start = column([step.start(u, [])[0], ca.DM.zeros(step.ny + len(whites))], step.kind)
        ports = map(Port, [*walks, *(name + NOISE for name in whites)])
        named = dynamics.named | dict(enumerate(ports, step.nx))
        step = as_step(function, ca.Function("start", [u], [x_start]))
        return replace(dynamics, step=step, named=named), walks, whites

    def final_cost(self, errors: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """L, where ‖L·(Δx, e)‖² is all that the best linear control would still cost from there.

        Δx is the last change of the reached states, and e the outputs' errors, so that it needs
        no target. Riccati's equation is solved by doubling, which also serves where it has no
        limit, as with more outputs than inputs.
        """
        n, ny = len(self.a), len(errors)
        c, b = self.c / self.reach[:, None], self.b * self.span
        a = np.block([[self.a, np.zeros((n, ny))], [c @ self.a, np.eye(ny)]])
        b = np.vstack([b, c @ b])
        g = b / (moves * self.span**2) @ b.T
        h = np.diag(np.concatenate([np.zeros(n), errors * self.reach**2]))
        for _ in range(_TAIL_DOUBLINGS):
            left, right = np.hsplit(np.linalg.solve(np.eye(n + ny) + g @ h, np.hstack([a, g])), 2)
            more = a.T @ h @ left
            a, g, h = a @ left, g + a @ right @ a.T, h + (more + more.T) / 2
            if (np.abs(np.diag(more)) <= 1e-14 * np.diag(h)).all():
                break
        root = square_root(h).T / np.concatenate([np.ones(n), self.reach])
        return root[np.abs(root).max(axis=1) > 0]

    def out_of_reach(
        self, low: np.ndarray, high: np.ndarray, limits: dict[str, tuple[float, float]]
    ) -> list[Finding]:
        """Limits on outputs that no steady input within its own limits can meet."""
        dynamics = self.dynamics
        if not limits or self.growth > 1 - 1e-6 or not np.isfinite(high - low).all():
            return []
        samples = int(min(len(self.a) + 8 / -np.log(max(self.growth, 0.1)), 5000))
        shares = np.linspace(0, 1, 5 if len(low) < 3 else 2)
        grid = np.stack(np.meshgrid(*[shares] * len(low)), axis=-1).reshape(-1, len(low))[:64]
        u, ends = np.tile(dynamics.operating_point, (samples, 1)), []
        for share in grid:
            u[1:, self.moved] = low + share * (high - low)
            ends.append(run(dynamics.step, NONE, u)[-1])
        found = []
        for port, values in zip(dynamics.source.outputs, np.transpose(ends), strict=True):
            least, most = limits.get(port.name, (-np.inf, np.inf))
            if values.max() < least or values.min() > most:
                text = (
                    f"The limits contradict each other: within the inputs' limits, the model holds "
                    f"{port.name} only from {values.min():.4g} to {values.max():.4g}, but it is to "
                    f"stay from {least:g} to {most:g}. Widen one of them."
                )
                found.append(Finding("limits-conflict", text, port.name, "serious"))
        return found


def _span(port: Port, low: float, high: float) -> float:
    """An input's usual range: that of its limits, or of the fit, or else its own size."""
    fitted = np.inf if port.low is None or port.high is None else port.high - port.low
    return float(
        next((each for each in (high - low, fitted, abs(port.start)) if 0 < each < np.inf), 1)
    )
