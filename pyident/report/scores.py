"""A model against data: its scores, its run beside the measurements, and its residuals."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyident._support.errors import RunError
from pyident._support.text import number, with_unit
from pyident.analysis.correlation import CorrelationTest
from pyident.analysis.scores import Scores, Trace
from pyident.analysis.variation import Z95, deviation, directions
from pyident.data.dataset import Dataset
from pyident.data.samples import finite_range
from pyident.models.block_model import BlockModel
from pyident.models.model import Model
from pyident.report.figures import COLOURS, drawing, is_one_axes
from pyident.report.page import Section, Table
from pyident.report.plots import GREY, axis_label, band, dotted, label_y, line, time_axis

_MOST_RECORDINGS, _MOST_SIGNALS, _MOST_TESTS = 4, 6, 12
_BAND_BUDGET = 2_000_000  # samples, over all the runs that a band takes
# A line that crosses its own range more often than this is a blur, and gets a close-up.
_BUSY, _CLOSE_UP = 60, 15
_FREE_RUN = (
    "A free run sees only the inputs. A prediction also sees the earlier outputs, through the "
    "noise model; without one it is the free run."
)
_GUIDED_RUN = (
    "The plant is unstable, so a free run would leave the data. A guided run is held to the "
    "measured outputs, and so scores better than a stable plant's free run."
)
_NO_RESIDUALS = "The model's run fails or diverges, so it has no residuals to test."


def score_table(model: Model | None, scores: Scores) -> Table:
    """For each output the free run, then the prediction, each beside its trivial baseline."""
    ahead = "One step" if scores.steps == 1 else f"{scores.steps} steps"
    kinds = [
        (scores.run_name.capitalize(), scores.simulation, "the mean", scores.simulation_baseline),
        (f"{ahead} ahead", scores.prediction, "the last value", scores.prediction_baseline),
    ]
    rows = []
    for i, name in enumerate(scores.outputs):
        for kind, own, baseline, trivial in kinds:
            fit, rmse, trivial_rmse = (
                each[i] for each in np.atleast_1d(own.fit, own.rmse, trivial.rmse)
            )
            if own is scores.prediction and model and model.noise is None:
                kind += " (no noise model)"
            label = with_unit(name, (model or scores.traces[0].data).units.get(name))
            rows.append([label, kind, percent(fit), rmse, baseline, trivial_rmse])
    return ["Output", "Score", "Fit (%)", "RMSE", "Baseline", "Its RMSE"], rows


def comparison_section(
    title: str, model: Model, scores: Scores, names: Sequence[str] = (), *, brief: bool = False
) -> Section:
    """The scores, and plots of the longest recordings. `names` label the traces, if as many."""
    caption = _GUIDED_RUN if scores.guided else _FREE_RUN
    caption += " The fit is 100% for no error, and 0% for the mean."
    if scores.init:
        caption += f" The first {scores.init} samples set the state, and are not scored."
    section = Section(title).table(*score_table(model, scores), "" if brief else caption)
    traces = scores.traces
    if len(names) != len(traces):
        names = [f"Recording {i + 1}" * (len(traces) > 1) for i in range(len(traces))]
    longest = sorted(range(len(traces)), key=lambda i: -len(traces[i].data))
    shown = sorted(longest[: 1 if brief else _MOST_RECORDINGS])
    for i in shown:
        plot_fit(scores, section, None if brief else model, [i], name=names[i])
    if not brief and (rows := _close_up(traces[longest[0]], scores.init)):
        label = " of ".join(filter(None, ["A close-up", names[longest[0]]]))
        plot_fit(scores, section, model, longest[:1], rows, label)
    if len(shown) < len(traces):
        section.text(f"The scores count all {len(traces)} recordings; the longest are drawn.")
    if max(len(model.inputs), len(model.outputs)) > _MOST_SIGNALS:
        section.text(f"At most {_MOST_SIGNALS} inputs and {_MOST_SIGNALS} outputs are drawn.")
    return section


def residual_section(scores: Scores, title: str = "Residuals") -> Section:
    section = Section(title)
    if not np.isfinite(scores.prediction.rmse).all():
        return section.text(_NO_RESIDUALS)
    plot_residuals(scores, section)
    rows = [[label, number(test.p_value, 2), test.passed] for label, test in _tests(scores)]
    header = ["Errors of", "p-value", "Passed"]
    return section.table(header, rows, "Show the tests", folded=True)


def plot_residuals(scores: Scores, target: Any = None) -> Any:
    """The prediction errors' correlations with themselves and with each input."""
    if not np.isfinite(scores.prediction.rmse).all():
        raise RunError(_NO_RESIDUALS)
    tests = _tests(scores)
    worst = sorted(range(len(tests)), key=lambda i: tests[i][1].p_value)[:_MOST_TESTS]
    caption = (
        f"Correlations of the {scores.steps}-step prediction errors. By chance alone, 99 in 100 "
        "stay in the shaded band. Errors that are correlated with themselves call for a noise "
        "model; with past inputs, for other dynamics. At negative lags, they show feedback."
    )
    columns = 2 + (len(tests) not in (2, 4))
    with drawing(target, len(worst), caption, columns=columns, height=1.5) as axes:
        for ax, i in zip(axes, sorted(worst), strict=True):
            _plot_test(ax, *tests[i])
    return axes.returned


def _tests(scores: Scores) -> list[tuple[str, CorrelationTest]]:
    tests = []
    for output in scores.outputs:
        tests.append((f"{output} with itself", scores.whiteness[output]))
        linked = scores.independence.items()
        tests += [(f"{output} with {u}", test) for (y, u), test in linked if y == output]
    return tests


def percent(fit: float) -> str:
    """With enough decimals that a close fit does not read as a perfect one."""
    if not -1000 < fit < 100:
        return number(fit, 3)
    return f"{fit:.{int(np.clip(1 - np.floor(np.log10(100 - fit)), 1, 4))}f}"


def _close_up(trace: Trace, init: int) -> slice | None:
    """The first stretch in which the run of a busy record can be told from the data."""
    run = trace.simulated[init:]
    if not (len(run) > 1000 and np.isfinite(run.sum())):
        return None
    spans = np.ptp(run, axis=0)
    moves = np.abs(np.diff(run, axis=0)) / np.where(spans > 0, spans, 1.0)
    travelled = np.cumsum(moves.max(axis=1))
    if travelled[-1] < _BUSY:
        return None
    first, last = init + np.searchsorted(travelled, [0.5, 0.5 + _CLOSE_UP])
    return slice(int(first), int(max(last, first + 200)))


def plot_fit(
    scores: Scores | Mapping[str, Scores],
    target: Any = None,
    model: Model | None = None,
    recordings: Sequence[int] | None = None,
    rows: slice = slice(0, None),
    name: str = "",
) -> Any:
    """Each output beside the free run, the errors and the inputs. Recordings lie end to end.

    `scores` are those of one model, or by name those of several on the same data. With the one
    `model`, its run gets a band.
    """
    runs = scores if isinstance(scores, Mapping) else {scores.run_name: scores}
    first = next(iter(runs.values()))
    chosen = range(len(first.traces)) if recordings is None else recordings
    parts = [first.traces[i].data for i in chosen]
    units = {**parts[0].units, **(model.units if model else {})}
    outputs, inputs = first.outputs[:_MOST_SIGNALS], parts[0].inputs[:_MOST_SIGNALS]

    def joined(pieces: Iterable[np.ndarray]) -> np.ndarray:
        gapped = [np.pad(each[rows], [(0, 1), (0, 0)], constant_values=np.nan) for each in pieces]
        return np.concatenate(gapped)[:-1]

    time, time_label = time_axis(_end_to_end(parts, rows))
    y, u = joined(each.y_matrix for each in parts), joined(each.u_matrix for each in parts)
    simulated = [joined(own.traces[i].simulated for i in chosen) for own in runs.values()]
    model = None if first.guided else model  # the band is that of a free run
    stds = [model and _run_deviation(model, each.u_matrix[: rows.stop]) for each in parts]
    std = None if any(each is None for each in stds) else joined(stds)  # type: ignore[arg-type]
    caption = f"{name}. " * bool(name)
    is_median = isinstance(model, BlockModel) and bool(model.members)
    if std is not None:
        source = "the members' spread" if is_median else "the parameters"
        caption += f"The 95% band is that of {source}, and leaves the noise out."
    heights = [2.2 if len(outputs) == 1 else 1.6, 0.7] * len(outputs) + [0.8] * len(inputs)
    main, together = range(0, 2 * len(outputs), 2), is_one_axes(target) and len(outputs) > 1
    with drawing(
        target, len(heights), caption.strip(), height=heights, sharex=True, main=main
    ) as axes:
        for i, output in enumerate(outputs):
            (ax, below), dots = axes[2 * i : 2 * i + 2], dotted(y[:, i])
            line(ax, time, y[:, i], "measured", "data", **dots)
            for (label, own), run in zip(runs.items(), simulated, strict=True):
                fit = percent(np.atleast_1d(own.simulation.fit)[i])
                label += f" of {output}" * together + f" ({fit}%)" * (recordings is None)
                colour = line(ax, time, run[:, i], label, "model", color=None).get_color()
                error_colour = colour if len(runs) > 1 else COLOURS[1]
                line(below, time, (y - run)[:, i], color=error_colour, linewidth=0.8, **dots)
                if std is not None:
                    reach = Z95 * std[:, i]
                    band(ax, time, run[:, i] - reach, run[:, i] + reach, "95% band", colour)
            _keep_in_view(ax, y if together else y[:, i])
            label_y(ax, axis_label(outputs if together else [output], units))
            label_y(below, "Error")
            if first.init > rows.start:
                ax.axvspan(time[0], time[first.init], color=GREY, alpha=0.15, linewidth=0)
        for i, ax in enumerate(axes[2 * len(outputs) :]):
            line(ax, time, u[:, i], role="input")
            label_y(ax, axis_label([inputs[i]], units))
        axes[-1].set_xlabel(time_label)
    return axes.returned


def _end_to_end(parts: Sequence[Dataset], rows: slice) -> np.ndarray:
    """The samples' times, with one more after each recording. None starts before the last ends."""
    times, end = [], -np.inf
    for part in parts:
        own = part.time[rows]
        own = np.append(own, own[-1]) + max(end + part.dt - own[0], 0.0)
        times.append(own)
        end = own[-1]
    return np.concatenate(times)[:-1]


def _run_deviation(model: Model, u: np.ndarray) -> np.ndarray | None:
    """Of the free run, where that is quick. On a record too long for it, it would not show."""
    if not isinstance(model, BlockModel) or len(u) * directions(model) > _BAND_BUDGET:
        return None
    none = np.empty((0, len(model.outputs)))
    return deviation(model, lambda each: each.free_run(u, none), model.free_run(u, none))


def _keep_in_view(ax: Any, y: np.ndarray) -> None:
    """Do not let a run that diverges flatten the data."""
    low, high = finite_range(y.ravel())
    if high > low:
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - (high - low)), min(top, high + (high - low)))


def _plot_test(ax: Any, label: str, test: CorrelationTest) -> None:
    shown = slice(1, None) if test.lags[0] == 0 else slice(None)  # lag 0 is always 1
    colour = COLOURS[0 if test.passed else 1]
    ax.axhspan(-test.bound, test.bound, color=GREY, alpha=0.2, linewidth=0)
    ax.vlines(test.lags[shown], 0, test.values[shown], color=colour, linewidth=2)
    ax.set(title=label + ("" if test.passed else ": fails"), xlabel="Lag (samples)")
