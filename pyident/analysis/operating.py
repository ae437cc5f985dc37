"""How a nonlinear model behaves over its range: its gain, its speed, its rests, its fragility."""

from collections.abc import Sequence

import numpy as np

from pyident._support.findings import Finding
from pyident._support.text import number
from pyident.analysis.responses import Curve
from pyident.analysis.variation import deviation
from pyident.data.dataset import Dataset
from pyident.engine.run import begin, run
from pyident.models.arguments import input_level
from pyident.models.block_model import BlockModel
from pyident.models.linearised import Linearised
from pyident.models.model import Model

_TRIED, _LEVELS, _STAIRS, _FREQUENCIES = 41, 15, 7, 80
_HOLD = (200, 20_000)
# As shares of an output's fitted range: a gap between two rests, and a movement that is no rest.
_APART, _MOVING = 0.05, 0.01
SHAKE = 0.1
# A linear model moves by about SHAKE of its output's standard deviation.
_FRAGILE = 5 * SHAKE
# What the first state may still do in the second half of a record, as a share of the spread.
_LINGERING = 0.15
# By then the states have also moved this many of their standard deviations, to and fro.
_PACES = 10


def gain_and_speed(model: Model, column: int) -> tuple[Curve, Curve]:
    """The gain and the time scale, 1/bandwidth, linearised at levels across one input's range."""
    points = operating_points(model, column, _LEVELS)
    w = np.geomspace(1e-6, np.pi, _FREQUENCIES) / model.dt

    def measure(each: Model) -> np.ndarray:
        found = np.empty((len(points), 2, len(model.outputs)))
        for row, point in zip(found, points, strict=True):
            values = Linearised.of(*each.stepping(), point, each.dt).part(column).response(w)
            row[0], sizes = values[0, :, 0].real, np.abs(values[:, :, 0]).T
            for output, size in enumerate(sizes):
                # The largest magnitude from each frequency on falls steadily, whatever the peaks.
                tops = np.maximum.accumulate(size[::-1])
                row[1, output] = np.exp(-np.interp(size[0] / np.sqrt(2), tops, np.log(w[::-1])))
        return found

    x, both = points[:, column], measure(model)
    std = deviation(model, measure, both)
    gain, speed = (Curve.of(x, both[:, i], None if std is None else std[:, i]) for i in range(2))
    return gain, speed


@np.errstate(all="ignore")
def steady_state_findings(model: BlockModel, samples: int) -> list[Finding]:
    """From a staircase up and down each input's range, whose stairs last twice the `samples`."""
    step, p = model.stepping()
    hold = int(np.clip(2 * samples, *_HOLD))
    found: dict[tuple[str, str], Finding] = {}
    spans = np.array([(port.high or 0) - (port.low or 0) for port in model.output_ports])
    for column, name in enumerate(model.inputs):
        points = operating_points(model, column, _STAIRS)
        points = np.vstack([points, points[::-1]])
        stairs = run(step, p, np.repeat(points, hold, axis=0)).reshape(len(points), hold, -1)
        rests = np.array([run(step, p, point[None])[0] for point in points])
        still = np.ptp(stairs[:, hold // 2 :], axis=1) <= _MOVING * spans
        apart = still & (np.abs(stairs[:, -1] - rests) > _APART * spans)
        for stair, row in np.argwhere(~still | apart):
            output, where = model.outputs[row], f"{name} = {number(points[stair, column], 3)}"
            if apart[stair, row]:
                text = (
                    f"The model has several steady states: at {where}, {output} rests at "
                    f"{number(rests[stair, row], 3)} or at {number(stairs[stair, -1, row], 3)}, "
                    "depending on what came before. If the plant does not, fit a record with "
                    "longer holds. Start a run from model.state(data)."
                )
                finding = Finding("several-steady-states", text, output)
            else:
                text = (
                    f"The model does not come to rest at {where}: {output} drifts, swings or "
                    "diverges. If the plant rests there, fit a record that holds this level."
                )
                finding = Finding("no-steady-state", text, output)
            found.setdefault((finding.code, output), finding)
    return list(found.values())


@np.errstate(all="ignore")
def shaken(
    model: BlockModel, inputs: Sequence[np.ndarray], initial: Sequence[np.ndarray]
) -> tuple[np.ndarray, float]:
    """The run, and how far it moves, in its standard deviations, when the inputs change by a tenth.

    A model that follows its record by way of unstable dynamics moves far more than a tenth.
    """
    step, p = model.stepping()
    centre = input_level(model, None)

    def outputs(change: float, added: float) -> np.ndarray:
        found = []
        for u, x in zip(inputs, initial, strict=True):
            state, moves = begin(step, p, u[0], len(u)), u - centre
            state.x[:] = x
            shifted = np.roll(moves, len(u) // 3, axis=0)
            found.append(run(step, p, u + change * moves + added * shifted, state))
        return np.concatenate(found)

    own = outputs(0, 0)
    moved = np.array([outputs(*each) - own for each in ((SHAKE, 0), (-SHAKE, 0), (0, SHAKE))])
    size = np.sqrt(np.mean(np.square(moved / (own.std(axis=0) + 1e-300))))
    return own, float(np.nan_to_num(size, nan=np.inf, posinf=np.inf))


@np.errstate(all="ignore")
def recurrent_findings(
    model: BlockModel, parts: Sequence[Dataset], fitted: np.ndarray, movement: float
) -> list[Finding]:
    """`fitted` is the run from the initial states that the fit found, and `movement` its shake."""
    found = []
    if not movement < _FRAGILE:
        effect = f"moves its output by {movement:.0%} of its spread"
        text = (
            f"The model is fragile: a change of {SHAKE:.0%} in the input "
            f"{effect if movement < np.inf else 'makes it diverge'}. It may follow no other record "
            "than this one. Validate it on another, or fit a longer test in open loop."
        )
        found.append(Finding("fragile", text, severity="serious"))
    for name in _lingering(model, parts, fitted):
        text = (
            f"The model never forgets its first state, so a run from rest does not give the {name} "
            "of the data. It may have followed a drift, or the plant integrates. Against a drift, "
            'fit with noise="auto". Otherwise start each run from model.state(data).'
        )
        found.append(Finding("slow-state", text, name, "serious"))
    return found + steady_state_findings(model, max(map(len, parts)))


def _lingering(model: BlockModel, parts: Sequence[Dataset], fitted: np.ndarray) -> list[str]:
    """The outputs that still show the first state in the second half of a long record."""
    pace = min(value for name, value in model.constants.items() if ".pace" in name)
    late = np.concatenate([np.arange(len(p)) >= max(len(p) / 2, _PACES / pace) for p in parts])
    if not late.any():
        return []
    steady = np.concatenate([run(*model.stepping(), part.u_matrix) for part in parts])
    gaps = np.sqrt(np.mean(np.square(steady - fitted)[late], axis=0)) / fitted.std(axis=0)
    return [name for name, gap in zip(model.outputs, gaps, strict=True) if not gap < _LINGERING]


@np.errstate(all="ignore")
def operating_points(model: Model, column: int, count: int) -> np.ndarray:
    """Inputs, with one at even levels over that part of its range where the model can be trusted.

    A quick input reaches levels at which the outputs, at rest, would lie far outside the data.
    """
    port, (step, p) = model.input_ports[column], model.stepping()
    assert port.low is not None and port.high is not None

    def points(low: float, high: float, count: int) -> np.ndarray:
        found = np.tile(input_level(model, None), (count, 1))
        found[:, column] = np.linspace(low, high, count)
        return found

    inset = 0.02 * (port.high - port.low)
    tried = points(port.low + inset, port.high - inset, _TRIED)
    rests = np.array([run(step, p, point[None])[0] for point in tried])
    low, high = np.array([(each.low, each.high) for each in model.output_ports], dtype=float).T
    inside = tried[~np.any((rests < low) | (rests > high), axis=1), column]
    levels = inside if len(inside) > 1 else tried[:, column]
    return points(levels[0], levels[-1], count)
