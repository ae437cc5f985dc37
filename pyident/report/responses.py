"""What a model of blocks does: its nonlinearities, and its step and frequency responses."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.text import number, with_unit
from pyident.analysis.frequency import FREQUENCY, FrequencyResponse, frequency_response
from pyident.analysis.operating import operating_points
from pyident.analysis.responses import (
    TIME,
    Curve,
    curve,
    integrates,
    is_linear,
    static_curve,
    step_response,
)
from pyident.analysis.variation import Z95, directions, uncertain
from pyident.data.checks import feedback_faults
from pyident.data.dataset import Dataset
from pyident.engine.system import Port
from pyident.models.block_model import BlockModel
from pyident.models.blocks.simulation import respond
from pyident.models.network import Node
from pyident.report.figures import COLOURS, drawing, is_one_axes
from pyident.report.page import Section
from pyident.report.plots import GREY, ROLES, band, label_y, line, time_axis

_MOST_CURVES, _MOST_SIGNALS, _MOST_SAMPLES = 9, 4, 200_000
_BAND_BUDGET = 3e7  # states cubed, times the runs that a band of the frequency response takes
_SHORTEST_SPECTRUM = 200  # samples; fewer give too few points to be worth drawing
_LEAST_PHASE = -540.0


def plot_curve(shape: Curve, target: Any = None, label: str = "") -> Any:
    """A step response or a static curve, in a panel for each output."""
    x, x_label = shape.x, shape.x_label
    if x_label == TIME and target is None:  # curves on given axes must keep one unit
        x, x_label = time_axis(x)
    names = shape.names
    together = is_one_axes(target) and len(names) > 1
    with drawing(target, len(names), sharex=True, main=range(len(names))) as axes:
        for i, (ax, name) in enumerate(zip(axes, names, strict=True)):
            draw_curve(ax, shape, i, x, f"{label} {name * together}".strip(), None)
            label_y(ax, "" if together else name)
        axes[-1].set_xlabel(x_label)
    return axes.returned


def plot_bode(
    bode: FrequencyResponse,
    target: Any = None,
    label: str = "",
    behind: FrequencyResponse | None = None,
) -> Any:
    """Magnitude, phase and any coherence, in a column for each output."""
    names, estimate = bode.magnitude.names, behind or bode
    if len(estimate.outputs) != len(names):
        raise InputError(f"The data has {len(estimate.outputs)} outputs, not {len(names)}.")
    count, together = len(names), is_one_axes(target) and len(names) > 1
    coherence = None if np.size(target) == 2 * count else estimate.coherence
    heights = [2.2, 1.6, *[0.9] * (coherence is not None)]
    with drawing(
        target, len(heights) * count, columns=count, height=heights, sharex=True, main=range(count)
    ) as axes:
        for i, name in enumerate(names):
            own = f"{label or 'model' * bool(behind)} {name * together}".strip()
            _plot_bode(axes[i], axes[count + i], bode, i, own, behind)
            title = name.replace(" → ", "\n→ ") if len(name) * count > 80 else name
            axes[i].set_title("" if together else title)
            axes[i - count].set_xlabel(FREQUENCY)
            if coherence is not None:
                line(axes[i - count], estimate.frequencies, _column(coherence, i), role="data")
                axes[i - count].set_ylim(0, 1.05)
        for ax, title in zip(
            axes[::count], ("Magnitude", "Phase (deg)", "Coherence"), strict=False
        ):
            ax.set_ylabel(title)
    return axes.returned


def nonlinearity_section(model: BlockModel, parts: Sequence[Dataset]) -> Section:
    """Each static block over what reaches it in the data, and the whole model's static curve."""
    section = Section("Nonlinearity")
    if is_linear(model):
        return section
    blocks = [] if model.members else _block_curves(model, parts)
    ranged = [port for port in model.input_ports if port.low is not None]
    whole = ranged if len(model.inputs) == len(model.outputs) == 1 and not integrates(model) else []
    count = len(blocks) + len(whole)
    if not count:
        return section
    caption = band_note(model) + bool(blocks) * (
        " Grey bars show where the data lies. Gain and offset can slide from one block to the "
        "next, so only the shape of an inner signal's curve has a meaning."
    )
    with section.figure(count, caption, columns=2 + (count > 2), height=2.2) as axes:
        for ax, (node, shape, seen) in zip(axes, blocks, strict=False):
            draw_curve(ax, shape, 0)
            draw_histogram(ax, seen, shape.x)
            ax.set_title(f"Block {node.label}: {node.block}")
            ax.set_xlabel(_wire_name(node.inputs[0], model, "Inner signal"))
            ax.set_ylabel(_wire_name(node.outputs, model, "Inner signal"))
        for ax, port in zip(axes[len(blocks) :], whole, strict=True):
            levels = operating_points(model, 0, 21)[:, 0] if model.recurrent else None
            draw_curve(ax, static_curve(model, levels=levels), 0)
            ax.set(title="Whole model, at rest", xlabel=_label(port))
            ax.set_ylabel(_label(model.output_ports[0]))
    return section


def response_section(model: BlockModel, parts: Sequence[Dataset] = ()) -> Section:
    section = Section("Step and frequency response")
    if all(block.static for block in model.structure.blocks()):
        return section
    for port in model.input_ports[:_MOST_SIGNALS]:
        try:
            _plot_responses(section, model, port, parts)
        except InputError as error:
            section.text(f"From {port.name}: {error}")
    if max(len(model.inputs), len(model.outputs)) > _MOST_SIGNALS:
        section.text(f"At most {_MOST_SIGNALS} inputs and {_MOST_SIGNALS} outputs are drawn.")
    return section


def _block_curves(
    model: BlockModel, parts: Sequence[Dataset]
) -> list[tuple[Node, Curve, np.ndarray]]:
    """Without data, only the blocks that an input with a known range feeds directly."""
    network, wires = model.network, {}
    if parts:
        each = max(_MOST_SAMPLES // len(parts), 100)
        signals = [network.signals(model.p, part.u_matrix[:each]) for part in parts]
        wires = dict(enumerate(map(np.concatenate, zip(*signals, strict=True))))
    found = []
    for node in [node for node in network.nodes if node.block.static][:_MOST_CURVES]:
        seen = node.input(wires) if parts else np.empty(0)
        seen = seen[np.abs(seen) < 1e100]
        ends = [seen.min(), seen.max()] if seen.size else []
        if len(node.inputs[0]) == 1 and node.inputs[0][0] < len(model.inputs):
            port = model.input_ports[node.inputs[0][0]]
            ends += [port.low, port.high] if port.low is not None else []
        if ends and min(ends) < max(ends):
            found.append((node, _block_curve(model, node, min(ends), max(ends)), seen))
    return found


def _block_curve(model: BlockModel, node: Node, low: float, high: float) -> Curve:
    x = np.linspace(low, high, 200)
    return curve(model, x, lambda each: respond(node.block, node.values(each.p), x)[:, None])


def _wire_name(wires: Sequence[int], model: BlockModel, otherwise: str) -> str:
    ports = dict(zip(model.network.sums, model.output_ports, strict=True))
    ports |= {(wire,): port for wire, port in enumerate(model.input_ports)}
    return _label(ports[tuple(wires)]) if tuple(wires) in ports else otherwise


def _plot_responses(
    section: Section, model: BlockModel, port: Port, parts: Sequence[Dataset]
) -> None:
    """A row for each output: step response, magnitude and phase."""
    level, sizes, caption = port.start, [1.0], f"After a unit step of {_label(port)}"
    if not is_linear(model):
        level = _lively_level(model, port)
        if port.low is not None and port.high is not None:
            ends = [port.high, port.low]
            if model.recurrent:
                column = model.inputs.index(port.name)
                ends = operating_points(model, column, 2)[::-1, column].tolist()
            sizes = [(end - level) / 2 for end in ends if end != level] or sizes
        caption = f"After steps of {_label(port)} from {number(level)}, and linearised there"
    at, affordable = {port.name: level}, model.network.step.nx**3 * directions(model) < _BAND_BUDGET
    longest = max(step_response(model, port.name, size=s, at=at, band=False).x[-1] for s in sizes)
    steps = [step_response(model, port.name, size=s, at=at, duration=longest) for s in sizes]
    bode = frequency_response(model, port.name, at=at, band=affordable)
    time, time_label = time_axis(steps[0].x)
    outputs = model.output_ports[:_MOST_SIGNALS]
    caption += f". {band_note(model)}".rstrip()
    estimate = None
    is_long = max(map(len, parts), default=0) >= _SHORTEST_SPECTRUM
    is_few = len(model.outputs) <= _MOST_SIGNALS
    if is_long and is_few and is_linear(model) and not feedback_faults(parts):
        with suppress(InputError):
            input = parts[0].inputs[model.inputs.index(port.name)]
            estimate = frequency_response([part[:_MOST_SAMPLES] for part in parts], input)
            caption += " The dots are estimated from the data without a model."
    height = 2.0 if len(outputs) == 1 else 1.5
    with section.figure(3 * len(outputs), caption, columns=3, height=height, sharex=True) as axes:
        for i, output in enumerate(outputs):
            ax = axes[3 * i]
            for step, size, colour in zip(steps, sizes, COLOURS, strict=False):
                draw_curve(ax, step, i, time, f"{size:+.3g}" * (len(sizes) > 1), colour)
            ax.set_title("Step" * (i == 0))
            label_y(ax, f"Δ {_label(output)}")
            _plot_bode(axes[3 * i + 1], axes[3 * i + 2], bode, i, behind=estimate)
        axes[1].set_title("Magnitude")
        axes[2].set_title("Phase (deg)")
        for ax, label in zip(axes[-3:], [time_label, *[FREQUENCY] * 2], strict=True):
            ax.set_xlabel(label)


def _lively_level(model: BlockModel, port: Port) -> float:
    """The operating point, unless the model is flat there, as in a dead zone."""
    levels = [port.start]
    if port.low is not None and port.high is not None:
        levels += [port.low + share * (port.high - port.low) for share in (0.75, 0.25, 0.9, 0.1)]
    for level in levels:
        if frequency_response(model, port.name, at={port.name: level}, band=False).values.any():
            return level
    return port.start


def _plot_bode(
    magnitude: Any,
    phase: Any,
    bode: FrequencyResponse,
    output: int,
    label: str = "",
    behind: FrequencyResponse | None = None,
) -> None:
    for ax in (magnitude, phase):
        ax.set_xscale("log")
    gains, angles = _column(bode.magnitude.y, output), _column(bode.phase.y, output)
    if not gains.any():
        return
    if bode.measured:
        _plot_points(magnitude, phase, bode, output, label)
        return
    gain_view = [max(gains.min(), 1e-5 * gains.max()) / 2, 2 * gains.max()]
    phase_view = [max(angles.min(), angles[0] + _LEAST_PHASE) - 20, angles.max() + 20]
    for ax, view in ((magnitude, gain_view), (phase, phase_view)):
        view += ax.get_ylim() if ax.lines else ()  # an earlier response stays in view
    magnitude.set_yscale("log")
    colour = draw_curve(magnitude, bode.magnitude, output, None, label, None)
    draw_curve(phase, bode.phase, output, colour=colour)
    if behind:
        seen = _plot_points(magnitude, phase, behind, output, "data", (bode.frequencies, angles))
        gain_view += [*(seen / 2), *(2 * seen)]
    magnitude.set_ylim(min(each for each in gain_view if each > 0), max(gain_view))
    low, high = min(phase_view) + 20, max(phase_view) - 20
    phase.set_ylim(low - 20, high + 20)
    tick = 90 * int(np.ceil((high - low + 1) / 600)) if high - low > 170 else 45
    phase.set_yticks(tick * np.arange(np.ceil((low - 20) / tick), (high + 20) // tick + 1))


def _plot_points(
    magnitude: Any,
    phase: Any,
    bode: FrequencyResponse,
    output: int,
    label: str,
    near: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Draw measured points, and give their sizes. The phase takes the turn `near` a model's."""
    w, gains = bode.frequencies, _column(bode.magnitude.y, output)
    angles = _column(bode.phase.y, output)
    if near:
        angles = angles + 360 * np.rint(
            (np.interp(np.log(w), np.log(near[0]), near[1]) - angles) / 360
        )
    reach = 0 * gains if bode.std is None else Z95 * _column(bode.std, output)
    shown = reach < 0.6 * gains  # the others may be noise
    look = {"fmt": "o", "markersize": 3, "elinewidth": 0.8, "zorder": 1.5}
    look |= {"color": ROLES["data"]["color"], "alpha": 0.7} if near else {}
    magnitude.set_yscale("log")
    errors = reach[shown], np.degrees(reach[shown] / gains[shown])
    points = magnitude.errorbar(w[shown], gains[shown], errors[0], label=label, **look)
    look["color"] = points[0].get_color()
    phase.errorbar(w[shown], angles[shown], errors[1], **look)
    return gains[shown]


def draw_curve(
    ax: Any, shape: Curve, output: int, x: Any = None, label: str = "", colour: Any = COLOURS[0]
) -> Any:
    """Gives the colour, which for None is the axes' next. A very wide band is cut short."""
    x, y = shape.x if x is None else x, _column(shape.y, output)
    colour = line(ax, x, y, label, "model", color=colour).get_color()
    if shape.low is not None and shape.high is not None and np.isfinite(y).all():
        reach = max(np.ptp(y), np.abs(y).max() * (np.ptp(y) == 0)) or np.inf
        low, high = (_column(each, output) for each in (shape.low, shape.high))
        limits = y.min() - 3 * reach, y.max() + 3 * reach
        band(ax, x, np.clip(low, *limits), np.clip(high, *limits), colour=colour)
    return colour


def draw_histogram(ax: Any, seen: np.ndarray, x: np.ndarray) -> None:
    """Grey bars along the bottom, which show where on x the data lies."""
    counts, edges = np.histogram(seen, 30, (x[0], x[-1]))
    heights, place = 0.15 * counts / max(counts.max(), 1), ax.get_xaxis_transform()
    look = {"color": GREY, "alpha": 0.35, "linewidth": 0, "transform": place}
    ax.fill_between(edges, [*heights, 0], step="post", **look)


def band_note(model: BlockModel) -> str:
    if not uncertain(model):
        return ""
    return "Bands show the members' spread." if model.members else "Bands are 95%."


def _column(values: np.ndarray, output: int) -> np.ndarray:
    return values.reshape(len(values), -1)[:, output]


def _label(port: Port) -> str:
    return with_unit(port.name, port.unit)
