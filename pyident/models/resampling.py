"""A model at a slower rate, exact for inputs that are held over the longer sample."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident.data.dataset import sample_time
from pyident.engine.filters import filtered
from pyident.models.block_model import BlockModel
from pyident.models.blocks.base import Block, Values
from pyident.models.blocks.linear import Transfer
from pyident.models.blocks.process import ProcessBlock
from pyident.models.model import ModelLike, as_model
from pyident.models.network import Network, network
from pyident.models.parameters import numbered, series
from pyident.models.structure import Composite

_NUDGE = 1e-4  # standard deviations


def resample(model: ModelLike, dt: float) -> BlockModel:
    """The model as a controller sees it that holds its output for `dt`, a multiple of model.dt.

    Its outputs equal the model's at every slow sample. The covariance is carried over, and the
    noise model is left out.

    Args:
        model: A model of blocks, or the result of `fit`.
        dt: The new sample time, in seconds.

    Example:
        >>> model = pyident.BlockModel("tf(1,1,1)", values={"f1": -0.9})
        >>> pyident.resample(model, dt=2).poles().real.round(6)
        array([0.81])
    """
    model = as_model(model)
    if not isinstance(model, BlockModel):
        raise InputError(f"resample needs a model of blocks, not {type(model).__name__}.")
    dt, fast = sample_time(dt), model.network
    factor = round(dt / model.dt)
    if not math.isclose(factor * model.dt, dt, rel_tol=1e-9):
        raise InputError(
            f"dt = {dt:g} s is no whole multiple of the model's {model.dt:g} s, so no conversion "
            "is exact. Fit the model on data at that rate."
        )
    _require_held_inputs(fast)
    slow = network(_slowed(model.structure, factor), None, model.inputs, model.outputs, dt)

    def converted(p: np.ndarray) -> np.ndarray:
        new = slow.defaults()
        for old, node in zip(fast.nodes, slow.nodes, strict=True):
            node.assign(new, _slow_values(old.block, old.values(p), factor))
        return new

    p, std, covariance = converted(model.p), np.full(len(slow.declared), np.nan), None
    spread = np.array([each.std for each in model.parameters.values()])
    if model.covariance is not None and np.isfinite(spread).all():
        moving = spread > 0
        steps = np.eye(len(model.p))[_estimated(fast)][moving] * _NUDGE * spread[moving, None]
        moves = [converted(model.p + step) - converted(model.p - step) for step in steps]
        slopes = np.reshape(moves, (-1, len(p))).T / (2 * _NUDGE * spread[moving])
        whole = slopes @ model.covariance[np.ix_(moving, moving)] @ slopes.T
        std = np.sqrt(np.maximum(whole.diagonal(), 0))
        covariance = whole[np.ix_(_estimated(slow), _estimated(slow))]
    numbers = [
        replace(each, value=float(value), std=float(deviation))
        for each, value, deviation in zip(slow.declared, p, std, strict=True)
    ]
    slower = BlockModel.assemble(slow, numbers, model.input_ports, model.output_ports, covariance)
    return slower.with_cautions(model.cautions)


def _estimated(layout: Network) -> list[int]:
    return [i for i, each in enumerate(layout.declared) if each.role != "constant"]


def _require_held_inputs(layout: Network) -> None:
    for node in (each for each in layout.nodes if not each.block.static):
        if not isinstance(node.block, Transfer | ProcessBlock):
            raise InputError(
                f"resample converts tf blocks and process models, not {node.block}. Fit one of "
                "those, or fit this structure on data at the slower rate."
            )
        if not all(each.block.static for each in layout.upstream(node.inputs[0])):
            raise InputError(
                f"Block {node.label} ({node.block}) follows another filter, so its input is not "
                "held and no conversion is exact. Fit the model on data at the slower rate."
            )


def _slowed(part: Any, factor: int) -> Any:
    if isinstance(part, Composite):
        return type(part)(*(_slowed(each, factor) for each in part.parts))
    if not isinstance(part, Transfer):
        return part
    first = math.ceil(part.nk / factor)
    last = (part.nk + part.nb - part.nf - 2) // factor + part.nf + 1
    return Transfer(last - first + 1, part.nf, first)


def _slow_values(block: Block, values: Values, factor: int) -> Values:
    """Each pole goes to its power, and the numerator follows from the response to a held pulse."""
    if not isinstance(block, Transfer):
        return values
    slow, f = _slowed(block, factor), [1.0, *series(values, "f")]
    denominator = np.atleast_1d(np.poly(np.roots(f) ** factor).real)
    # Whole slow samples of dead time need not be simulated.
    wait = block.nk - factor * (slow.nk - 1) - 1
    pulse = np.zeros(factor * slow.nb)
    pulse[wait : wait + factor] = 1.0
    response = filtered(series(values, "b"), f, pulse)[factor - 1 :: factor]
    numerator = np.convolve(denominator, response)[: slow.nb]
    levels = {name: values[name] for name in ("offset", "operating_point")}
    return {**levels, **numbered("b", numerator), **numbered("f", denominator[1:])}
