"""A model's initial state, from the first outputs of a record."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import Factor, LeastSquares, column_norms
from pyident.engine.residuals import Residuals, as_predictor, predictor_inputs
from pyident.engine.run import State, begin, evaluate, run
from pyident.engine.sensitivity import linear_subset
from pyident.engine.step import Step
from pyident.engine.system import Port

_LOOK_AHEAD = 5
_FAINT = 1e-10
_SCREENED, _REFINED, _OPENING, _LONGEST_OPENING = 800, 5, 50, 500
_TOUR, _LEG, _LONGEST_HOLD = 4000, 500, 200
# How far a state may be refined, in standard deviations of those that the model visits.
_NEAR = 0.3
# The noise that is assumed where the samples are too few to show it, as a share of the range.
_USUAL_NOISE = 0.005


def estimated_state(
    step: Step, p: np.ndarray, u: np.ndarray, y: np.ndarray, states: Sequence[int] | None = None
) -> State:
    """The state from which the inputs u best give the outputs y, which may end earlier.

    A few noisy samples cannot show every direction of the state. So a change that they barely
    see, but that would move the outputs after them, is held back towards the model's own start.
    `states` are those that may move; by default, all.
    """
    state = begin(step, p, u[0])
    free = list(range(step.nx) if states is None else states)
    if not (free and np.isfinite(y).any()):
        return state
    spread = np.array(
        [np.ptp(seen) if (seen := each[np.isfinite(each)]).size else 0 for each in y.T]
    )
    weights = 1 / np.where(spread > 0, spread, 1.0)

    def errors(rows: np.ndarray) -> Residuals:
        return Residuals(as_predictor(step), [rows], p, [], free, weights)

    seen, later = errors(predictor_inputs(u[: len(y)], y)), u[: _LOOK_AHEAD * len(y)]
    ahead = errors(predictor_inputs(later, np.zeros((len(later), step.ny))))
    effect, own = ahead.linearise(state.x[free], True).jacobian, state.x[free]
    first = seen.linearise(own, True)
    unexplained = first.cost
    if not (0 < unexplained < np.inf and np.isfinite(effect).all()):
        return state

    affine = bool(linear_subset(seen.step, [range(len(p), len(p) + len(free))]))

    def solve(start: np.ndarray, restraint: float) -> tuple[float, np.ndarray]:
        if affine:
            matrix = np.vstack([first.jacobian, np.sqrt(restraint) * effect])
            scale, target = column_norms(matrix), np.append(first.residual, np.zeros(len(effect)))
            return 0.0, own - np.linalg.lstsq(matrix / scale, target, rcond=1e-10)[0] / scale

        def linearise(x: np.ndarray, precise: bool) -> Factor:
            factor = seen.linearise(x, True)
            held = np.sqrt(restraint) * np.column_stack([effect, effect @ (x - own)])
            return Factor(np.vstack([factor.matrix, held]), factor.count)

        unbounded = np.full(len(free), np.inf)
        problem = LeastSquares(linearise, start, -unbounded, unbounded, floor=1e-24 * unexplained)
        solution = levenberg_marquardt(problem, max_iterations=40)
        return solution.cost, solution.theta

    # Behind a nonlinearity that folds or is flat, one start is not enough.
    levels = () if affine else (u.min(axis=0), u.max(axis=0))
    starts = [own, *(begin(step, p, level, 1).x[free] for level in levels)]
    distinct = {start.tobytes(): start for start in starts}.values()
    _, x = min((solve(start, _FAINT) for start in distinct), key=lambda each: each[0])
    # What a delay line held before the record is unknown, and must not count as noise.
    left = seen.values(x)[0][max(step.line_lengths(p), default=0) :]
    noise = np.sum(left**2) / max(np.count_nonzero(left) - len(free), 1)
    state.x[free] = solve(x, max(noise / unexplained, _FAINT))[1]
    return _refilled(step, p, u[0], state)


@np.errstate(all="ignore")
def visited_state(
    step: Step, p: np.ndarray, u: np.ndarray, y: np.ndarray, ports: Sequence[Port], home: np.ndarray
) -> State:
    """The same for nonlinear dynamics, which mean nothing far from the states that they visit.

    Of many such states, those that best follow y are refined, each under a prior around itself.
    `ports` are the inputs' and then the outputs', and `home` is an x amid the fitted states.
    """
    state, y = begin(step, p, u[0]), y[:_LONGEST_OPENING].copy()
    # What a delay line held before the record is unknown.
    wait = max(map(len, state.lines), default=0)
    y[: wait * (len(y) > 2 * wait)] = np.nan
    if not (count := int(np.isfinite(y).sum())):
        return state
    spans = np.array([(port.high or 0) - (port.low or 0) for port in ports[step.nu :]])
    spans = np.where(spans > 0, spans, np.fmax.reduce(y) - np.fmin.reduce(y))
    weights = 1 / np.where(spans > 0, spans, 1.0)

    cloud = _visited(step, p, u, ports[: step.nu], home)
    opening = y[: wait + _OPENING]
    runs = _runs_from(step, p, cloud, u[None, : len(opening)], wait)[:, :, : step.ny]
    misses = np.where(np.isfinite(opening), weights * (runs - opening), 0.0)
    closest = np.argsort(np.nan_to_num(np.square(misses).sum(axis=(1, 2)), nan=np.inf))

    rows, unbounded = [predictor_inputs(u[: len(y)], y)], np.full(step.nx, np.inf)
    errors = Residuals(as_predictor(step), rows, p, [], range(step.nx), weights)
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(cloud.T, bias=True)))
    prior = axes.T / (_NEAR * np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1] + 1e-30)))[:, None]

    def refined(near: np.ndarray, start: np.ndarray, noise: float) -> tuple[float, np.ndarray]:
        # The prior has heavy tails, since the record may begin where the model was not driven.
        held = noise * prior / np.sqrt(1 + np.mean((prior @ (start - near)) ** 2))

        def linearise(x: np.ndarray, precise: bool) -> Factor:
            return errors.linearise(x, precise).with_rows(
                np.column_stack([held, held @ (x - near)])
            )

        problem = LeastSquares(linearise, start, -unbounded, unbounded)
        x = levenberg_marquardt(problem, max_iterations=15, tolerance=1e-2).theta
        distance = step.nx * np.log1p(np.mean((prior @ (x - near)) ** 2))
        return errors.linearise(x).cost / noise**2 + distance, x

    found = [(near, near) for near in cloud[closest[:_REFINED]]]
    noise = _USUAL_NOISE
    for kept in (_REFINED, 2, 1):
        tried = [(*refined(near, start, noise), near) for near, start in found[:kept]]
        found = [(near, x) for _, x, near in sorted(tried, key=lambda each: each[0])]
        left = errors.linearise(found[0][1]).cost
        noise = np.sqrt((left + _USUAL_NOISE**2) / (max(count - step.nx, 0) + 1))
        if not np.isfinite(noise):
            return state
    state.x[:] = found[0][1]
    return _refilled(step, p, u[0], state)


def _visited(
    step: Step, p: np.ndarray, u: np.ndarray, ports: Sequence[Port], home: np.ndarray
) -> np.ndarray:
    """States that the model passes under this record's input, and under random levels."""
    rng, own = np.random.default_rng(0), u[:_TOUR]
    columns = []
    for port, seen in zip(ports, own.T, strict=True):
        low, high = (seen.min(), seen.max()) if port.low is None else (port.low, port.high or 0)
        holds = np.exp(rng.uniform(0, np.log(_LONGEST_HOLD), _TOUR)).astype(int)
        columns.append(np.repeat(rng.uniform(low, high, _TOUR), holds)[:_TOUR])
    # Random levels may drive the model away for good, so that tour returns home time and again.
    legs = np.column_stack(columns).reshape(-1, _LEG, step.nu)
    repeated = np.resize(np.vstack([own, own[::-1]]), (1, _TOUR, step.nu))
    tours = [_runs_from(step, p, home[None], each, 0) for each in (repeated, legs)]
    rows = np.vstack([each.reshape(_TOUR, -1) for each in tours])
    rows = rows[np.isfinite(rows).all(axis=1), step.ny :]
    return rows[rng.permutation(len(rows))[:_SCREENED]] if len(rows) else home[None]


def _runs_from(
    step: Step, p: np.ndarray, states: np.ndarray, inputs: np.ndarray, wait: int
) -> np.ndarray:
    """Many short runs as one: (runs, samples, y and x). Each first waits for its lines to fill."""
    if "restarting" not in step.derived:
        x, u, symbols, received = step.symbols()
        restart, given = ca.SX.sym("restart"), ca.SX.sym("given", step.nx)
        now = ca.if_else(restart, given, x)
        x_next, y, sent = step.function(now, u, symbols, received)
        step.derived["restarting"] = Step.of(
            x, ca.vertcat(u, restart, given), symbols, x_next=x_next, y=[y, now], x_start=given,
            received=received, sent=sent, fill=step.start(u, symbols)[1], lags=step.lags(symbols),
        )  # fmt: skip
    count, length = max(len(states), len(inputs)), wait + inputs.shape[1]
    rows = np.zeros((count, length, step.nu + 1 + step.nx))
    rows[:, :wait, : step.nu], rows[:, wait:, : step.nu] = inputs[:, :1], inputs
    rows[:, : wait + 1, step.nu], rows[:, :, step.nu + 1 :] = 1.0, states[:, None]
    found = run(step.derived["restarting"], p, rows.reshape(count * length, -1))
    return found.reshape(count, length, -1)[:, wait:]


def _refilled(step: Step, p: np.ndarray, u: np.ndarray, state: State) -> State:
    """Each delay line full of what this state sends into it first, upstream lines first."""
    for _ in state.lines:
        *_, sent = evaluate(
            step.function, state.x, u, p, np.array([each[0] for each in state.lines])
        )
        for line, value in zip(state.lines, sent, strict=True):
            line[:] = value
    return state
