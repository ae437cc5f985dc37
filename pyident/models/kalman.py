"""The extended Kalman filter, as a step made from a step, and its smoother."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident.engine.run import evaluate, run
from pyident.engine.step import Step, column

# Up to this many uncertain states, the covariance's arithmetic is written out in scalars.
_MOST_UNROLLED = 16
_RANK = 1e-11  # of a matrix of correlations


class Belief(NamedTuple):
    """What the filter knows of sample k, once it has used y[k]. Symbols or numbers.

    The innovations are those of the measurements in turn, each given the ones before, so they are
    independent. One that was not observed is 0, with the variance 1. `cross` is the covariance
    of this sample's uncertain states with the next one's.
    """

    innovations: Any
    innovation_variances: Any
    x: Any
    covariance: Any
    y: Any
    y_variances: Any
    cross: Any

    @classmethod
    def of(cls, values: Any, step: Step, uncertain: int, measured: int) -> "Belief":
        """From the outputs of the `kalman_step` that was made from `step`."""
        sizes = [measured, measured, step.nx, uncertain**2, step.ny, step.ny, uncertain**2]
        ends = np.cumsum([0, *sizes]).tolist()
        if isinstance(values, np.ndarray):
            parts = [values[a:b] for a, b in pairwise(ends)]
            square = [parts[at].reshape(uncertain, uncertain).T for at in (3, 6)]
        else:
            parts = ca.vertsplit(values, ends)
            square = [ca.reshape(parts[at], uncertain, uncertain) for at in (3, 6)]
        return cls(parts[0], parts[1], parts[2], square[0], parts[4], parts[5], square[1])


def kalman_step(
    step: Step,
    uncertain: Sequence[int],
    measured: int,
    bounds: tuple[np.ndarray, np.ndarray] | None = None,
) -> Step:
    """The filter of a step whose first `measured` outputs are read, with noise added to each.

    After each sample, independent noise is added to the `uncertain` states. The filter's
      x is the step's, as foretold for this sample, then their covariance, `packed`;
      u is (u, y, observed), where y must be finite and `observed` is 1 or 0;
      p is the step's, then the variances of the measurements' noise, of the states' noise, and
        of the states at the start;
      y is a `Belief`.
    The corrected state is held within `bounds`. What delay lines carry counts as known.
    """
    places, n = list(map(int, uncertain)), len(uncertain)
    kind = ca.SX if step.function.is_a("SXFunction") and n <= _MOST_UNROLLED else ca.MX
    sizes = step.nx, n * (n + 1) // 2, step.nu + 2 * measured, step.lines
    x, triangle, given, received = (kind.sym("v", size) for size in sizes)
    all_p = kind.sym("p", step.function.numel_in(2) + measured + 2 * n)
    u, y, observed = _split(given, step.nu, measured)
    p, r, q, _ = _split(all_p, step.function.numel_in(2), measured, n)
    observe, advance = _linearised(step, places)

    expected, c = observe(x, u, p, received)
    change, covariance = kind.zeros(n), unpacked(triangle, n)
    innovations, variances = [], []
    for i in range(measured):
        h = c[i, :]
        spread = covariance @ h.T
        variance = h @ spread + r[i]
        innovation = observed[i] * (y[i] - expected[i] - h @ change)
        gain = spread * (observed[i] / variance)
        change += gain * innovation
        # Joseph's form, which rounding cannot make indefinite, in n² operations.
        covariance -= gain @ spread.T
        covariance -= (covariance @ h.T - r[i] * gain) @ gain.T
        innovations.append(innovation)
        variances.append(observed[i] * variance + (1 - observed[i]))
    covariance = (covariance + covariance.T) / 2
    corrected = kind(x)
    corrected[places] = x[places] + change
    if bounds is not None:
        corrected = _within(corrected, *bounds)

    x_next, y_hat, sent, a, c = advance(corrected, u, p, received)
    cross = covariance @ a.T
    y_variances = ca.sum2((c @ covariance) * c)
    belief = Belief(innovations, variances, corrected, covariance, y_hat, y_variances, cross)
    results = (
        [x_next, packed(ca.densify(a @ cross + ca.diag(q)))],
        [column(each, kind) for each in belief],
        sent,
    )
    arguments = [ca.vertcat(x, triangle), given, all_p, received]
    function = ca.Function("kalman", arguments, [column(each, kind) for each in results])
    return Step(function, *_start_and_lags(step, measured, n))


def noisy_filter(
    step: Step,
    noisy: Sequence[int],
    p: np.ndarray,
    shown: Callable[[Belief, Any, Any], Any],
    followed: Sequence[int] = (),
) -> Step:
    """The filter of a step whose outputs are all measured, and whose `noisy` states gain noise.

    They have had one sample's noise at the start. Its p is the step's, then the variances of the
    measurements, then those of the states. Its outputs are `shown(belief, x, expected)`, where x is
    its own state and `expected` the outputs that it foretold. The belief also covers the states
    `followed`. The step's present `p` tells the lengths of delay lines that the noise reaches.
    """
    reached = spread(pattern(step.function, 0, 0), np.isin(np.arange(step.nx), noisy))
    if pattern(step.function, 2, 0)[:, reached].any():
        if pattern(step.lags, 0, 0).any():
            raise InputError(
                "A dead time that the process noise passes through cannot be estimated along with "
                "it. Estimate it without process_noise first, and then leave it out of free."
            )
        step = with_lines_as_states(step, p)
    uncertain = uncertain_states(step, [*noisy, *followed])
    inner = kalman_step(step, uncertain, step.ny)
    x, given, _, received = inner.symbols()
    all_p = inner.kind.sym("p", len(p) + step.ny + len(noisy))
    own, r, q = _split(all_p, len(p), step.ny)
    q = ca.densify(ca.sparsify(ca.DM(1.0 * np.equal.outer(uncertain, noisy))) @ q)
    numbers = ca.vertcat(own, r, q, q)
    x_next, values, sent = inner.function(x, given, numbers, received)
    x_start, fill = inner.start(given, numbers)
    expected = step.function(x[: step.nx], _split(given, step.nu)[0], own, received)[1]
    y = shown(Belief.of(values, step, len(uncertain), step.ny), x, expected)
    made = Step.of(
        x, given, all_p, x_next=x_next, y=y, x_start=x_start,
        received=received, sent=sent, fill=fill, lags=step.lags(own),
    )  # fmt: skip
    made.derived[noisy_filter] = uncertain
    return made


def foretold(belief: Belief, x: Any, expected: Any) -> Any:
    """For `noisy_filter` to show, as a predictor does."""
    return expected


def innovations(belief: Belief, x: Any, expected: Any) -> Any:
    """For `noisy_filter` to show: the innovations, and then their variances."""
    return ca.vertcat(belief.innovations, belief.innovation_variances)


def outputs_ahead(step: Step, x: np.ndarray, u: np.ndarray, samples: int) -> np.ndarray:
    """Each sample's outputs, from the state `x` of so many samples before. No p, and no lines."""
    x, each = x.copy(), step.function.map(len(u))
    for _ in range(min(samples, len(u))):
        x[1:] = evaluate(each, x, u, np.empty(0), np.empty(0))[0].reshape(x.shape)[:-1]
    return evaluate(each, x, u, np.empty(0), np.empty(0))[1].reshape(len(u), step.ny)


def smoothed_run(
    step: Step, noisy: Sequence[int], p: np.ndarray, rows: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` states given all the rows (u, y, observed), and their standard deviations.

    `p` is as `noisy_filter` takes it.
    """
    sizes = []

    def shown(belief: Belief, x: Any, expected: Any) -> Any:
        sizes.extend([belief.x.numel(), belief.covariance.size1()])
        return ca.veccat(belief.x, belief.covariance, belief.cross.T, x)

    made = noisy_filter(step, noisy, p[: step.function.numel_in(2)], shown, range(count))
    (nx, n), uncertain = sizes, made.derived[noisy_filter]
    x, covariance, cross, x_before, triangle = np.hsplit(
        run(made, p, rows), np.cumsum([nx, n * n, n * n, nx])
    )
    x_next, covariance_next = (np.roll(each, -1, 0) for each in (x_before, unpacked(triangle, n)))
    covariance, cross = covariance.reshape(-1, n, n), cross.reshape(-1, n, n)
    x, covariance = smoothed(
        x[:, uncertain], covariance, cross, x_next[:, uncertain], covariance_next
    )
    return x[:, :count], np.sqrt(np.abs(np.einsum("kii->ki", covariance)))[:, :count]


def uncertain_states(step: Step, sources: Sequence[int]) -> list[int]:
    """These states, and those that carry their uncertainty on to them or to an output."""
    passes, shows = (pattern(step.function, output, 0) for output in (0, 1))
    marked = np.isin(np.arange(step.nx), sources)
    reached, matters = spread(passes, marked), spread(passes.T, marked | shows.any(axis=0))
    return np.flatnonzero(reached & matters).tolist()


def spread(passes: np.ndarray, marked: Any) -> np.ndarray:
    """All that the marked ones reach, where `passes[i, j]` says that j acts on i."""
    fresh = marked
    while fresh.any():
        fresh = passes[:, fresh].any(axis=1) & ~marked
        marked = marked | fresh
    return marked


def with_lines_as_states(step: Step, p: np.ndarray) -> Step:
    """The same step, with its delay lines at the end of x, as long as they are at this p."""
    if not step.lines:
        return step
    own, u, symbols, _ = step.symbols()
    lines = [step.kind.sym("line", int(length)) for length in step.line_lengths(p)]
    own_next, y, sent = step.function(own, u, symbols, ca.vertcat(*(each[0] for each in lines)))
    first, fill = step.start(u, symbols)
    x_next = [own_next, *(ca.vertcat(line, sent[i])[1:] for i, line in enumerate(lines))]
    x_start = [first, *(ca.repmat(fill[i], line.numel()) for i, line in enumerate(lines))]
    return Step.of(ca.vertcat(own, *lines), u, symbols, x_next=x_next, y=y, x_start=x_start)


def smoothed(
    x: np.ndarray,
    covariance: np.ndarray,
    cross: np.ndarray,
    x_next: np.ndarray,
    covariance_next: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The uncertain states and their covariance given the whole record (Rauch, Tung and Striebel).

    Each argument has a row for each sample: the filter's belief, and what it foretold from there.
    """
    std = np.sqrt(np.maximum(np.einsum("kii->ki", covariance_next), 0))
    inverse = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
    scale = inverse[:, :, None] * inverse[:, None, :]
    gains = cross @ (np.linalg.pinv(covariance_next * scale, _RANK, hermitian=True) * scale)
    x, covariance = x.copy(), covariance.copy()
    for k in reversed(range(len(x) - 1)):
        x[k] += gains[k] @ (x[k + 1] - x_next[k])
        covariance[k] += gains[k] @ (covariance[k + 1] - covariance_next[k]) @ gains[k].T
    return x, covariance


def square_root(matrix: np.ndarray) -> np.ndarray:
    """L with L·Lᵀ = matrix, which may be singular, and whose units may differ widely."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / divisor / divisor[:, None])
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def packed(matrix: Any) -> Any:
    """The lower triangle of a symmetric matrix, so that it cannot lose its symmetry."""
    rows, columns = np.tril_indices(matrix.shape[0])
    if isinstance(matrix, np.ndarray):
        return matrix[rows, columns]
    return ca.vec(matrix)[(rows + columns * matrix.shape[0]).tolist()]


def unpacked(triangle: Any, n: int) -> Any:
    index = np.arange(n)
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    places = high * (high + 1) // 2 + low
    if isinstance(triangle, np.ndarray):
        return triangle[..., places]
    return ca.reshape(triangle[places.ravel().tolist()], n, n)


def opened(function: ca.Function) -> tuple[list[Any], list[Any]]:
    """A function's symbols and expressions, from which unused results can be left out."""
    symbols = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    return symbols, function.call(symbols, True, False)


def _linearised(step: Step, places: list[int]) -> tuple[ca.Function, ca.Function]:
    """The outputs alone, and the whole step, each with its slopes in the uncertain states."""
    symbols, (x_next, y, sent) = opened(step.function)
    a, c = (ca.jacobian(each, symbols[0])[:, places] for each in (x_next, y))
    return (
        ca.Function("observe", symbols, [y, c], {"cse": True}),
        ca.Function("advance", symbols, [x_next, y, sent, a[places, :], c], {"cse": True}),
    )


def _start_and_lags(step: Step, measured: int, n: int) -> tuple[ca.Function, ca.Function]:
    own = step.function.numel_in(2)
    given = step.kind.sym("u", step.nu + 2 * measured)
    all_p = step.kind.sym("p", own + measured + 2 * n)
    p, _, first = _split(all_p, own, measured + n)
    x, fill = step.start(_split(given, step.nu)[0], p)
    state = column([x, packed(ca.densify(ca.diag(first)))], step.kind)
    return (
        ca.Function("start", [given, all_p], [state, column(fill, step.kind)]),
        ca.Function("lags", [all_p], [column(step.lags(p), step.kind)]),
    )


def _split(vector: Any, *sizes: int) -> list[Any]:
    """Parts of these sizes, and the rest."""
    return ca.vertsplit(vector, [*np.cumsum([0, *sizes]).tolist(), vector.numel()])


def _within(x: Any, low: np.ndarray, high: np.ndarray) -> Any:
    """Unlike fmin and fmax, this lets NaN show."""
    for at in np.flatnonzero(np.isfinite(low)).tolist():
        x[at] = ca.if_else(x[at] < low[at], low[at], x[at])
    for at in np.flatnonzero(np.isfinite(high)).tolist():
        x[at] = ca.if_else(x[at] > high[at], high[at], x[at])
    return x


def pattern(function: ca.Function, output: int, argument: int) -> np.ndarray:
    """Whether each entry of a result depends on each entry of an argument, by structure."""
    found = np.zeros((function.numel_out(output), function.numel_in(argument)), dtype=bool)
    if found.size:
        found[function.jac_sparsity(output, argument).get_triplet()] = True
    return found
