"""A model with a nonlinearity in feedback: its curve, and how gain and speed change with level."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident._support.text import with_unit
from pyident.analysis.operating import gain_and_speed
from pyident.analysis.responses import Curve
from pyident.data.dataset import Dataset
from pyident.models.block_model import BlockModel
from pyident.models.blocks.recurrent import Lure
from pyident.models.network import Node
from pyident.report.page import Section
from pyident.report.plots import label_y
from pyident.report.responses import band_note, draw_curve, draw_histogram

_MOST_SIGNALS, _MOST_SAMPLES = 4, 100_000


def operating_section(model: BlockModel, parts: Sequence[Dataset]) -> Section:
    section = Section("Across the operating range")
    if not model.recurrent:
        return section
    for node in () if model.members else model.network.nodes:
        if isinstance(node.block, Lure):
            _plot_lure(section, model, node, node.block, parts)
    for column, port in enumerate(model.input_ports[:_MOST_SIGNALS]):
        if port.low is not None and port.high is not None:
            try:
                _plot_gain_and_speed(section, model, column)
            except InputError as error:
                section.text(f"From {port.name}: {error}")
    return section


def _plot_lure(
    section: Section, model: BlockModel, node: Node, block: Lure, parts: Sequence[Dataset]
) -> None:
    values = node.values(model.p)
    signals = (model.network.signals(model.p, part.u_matrix[:_MOST_SAMPLES]) for part in parts)
    runs = [block.regressors(values, node.input(wires)) for wires in signals]
    seen = np.concatenate([each @ block.matrix("W", values)[0] for each in runs] or [[]])
    low, high = values["low"], values["high"]
    z = np.linspace(low, high, 200) if np.isfinite(high - low) else np.linspace(-1, 1, 200)
    # The curve's size trades against B and W, so a band would say nothing of the model.
    shape = Curve(z, block.curve(ca.DM(z), values).full())
    caption = "The curve in feedback. Its scales are arbitrary; grey bars show where the data lies."
    with section.figure(1, caption, height=2.2) as (ax,):
        draw_curve(ax, shape, 0)
        draw_histogram(ax, seen[np.isfinite(seen)], z)
        ax.set(title=f"Block {node.label}: {block}", xlabel="z", ylabel="φ(z)")


def _plot_gain_and_speed(section: Section, model: BlockModel, column: int) -> None:
    port, outputs = model.input_ports[column], model.output_ports[:_MOST_SIGNALS]
    gain, speed = gain_and_speed(model, column)
    caption = (
        f"The model linearised at rest, for each level of {port.name}. The time scale is "
        f"1/bandwidth, which for one lag is its time constant. {band_note(model)}"
    )
    with section.figure(2 * len(outputs), caption, columns=2, height=2.0, sharex=True) as axes:
        for i, output in enumerate(outputs):
            draw_curve(axes[2 * i], gain, i)
            draw_curve(axes[2 * i + 1], speed, i)
            axes[2 * i + 1].set_ylim(bottom=0)
            label_y(axes[2 * i], f"Δ{output.name} / Δ{port.name}")
        axes[0].set_title("Gain")
        axes[1].set_title("Time scale (s)")
        for ax in axes[-2:]:
            ax.set_xlabel(with_unit(port.name, port.unit))
