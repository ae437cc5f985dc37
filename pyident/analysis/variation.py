"""How anything that follows from a model varies with its parameters' uncertainty."""

from collections.abc import Callable, Iterator
from itertools import cycle, islice

import numpy as np

from pyident._support.errors import PyidentError
from pyident.models.block_model import BlockModel
from pyident.models.model import Model

Z95 = 1.959964

# Steps of a difference, in standard deviations. A plant's solver is too coarse for a short one.
_SHORT_STEP, _LONG_STEP = 1e-3, 0.3


def deviation(
    model: Model, measure: Callable[[Model], np.ndarray], nominal: np.ndarray
) -> np.ndarray | None:
    """The standard deviation of `measure(model)` to first order; None without a covariance.

    Complex values get the deviations of their real and their imaginary parts. For a committee
    it is the spread of the members.
    """
    if members := _members(model):
        gaps = np.ma.masked_invalid([measure(each) - nominal for each in members])
        return _by_parts(lambda each: np.sqrt(np.square(each).mean(axis=0)).filled(np.nan), gaps)
    names, values, lower, upper, axes = _layout(model)
    if not axes.size:
        return None
    length = _SHORT_STEP if isinstance(model, BlockModel) else _LONG_STEP
    variance = np.zeros_like(nominal)
    for axis in length * axes.T:
        inside = np.all((values + axis >= lower) & (values + axis <= upper))
        moved = np.clip(values + axis if inside else values - axis, lower, upper)
        try:
            other = measure(model.with_values(dict(zip(names, moved, strict=True))))
        except PyidentError:
            return None
        with np.errstate(all="ignore"):
            variance += _by_parts(np.square, (other - nominal) / length)
    return _by_parts(np.sqrt, variance)


def drawn(model: Model, count: int, seed: int = 0, scale: float = 1.0) -> Iterator[Model]:
    """Models drawn from the covariance, each kept just inside its bounds; none without one.

    `scale` shortens each draw's distance from the model. A committee gives its members in turn.
    """
    if members := _members(model):
        yield from islice(cycle(members), count)
        return
    names, values, lower, upper, axes = _layout(model)
    if not axes.size:
        return
    with np.errstate(invalid="ignore"):
        lower, upper = (values + 0.999 * (bound - values) for bound in (lower, upper))
    for draw in np.random.default_rng(seed).normal(size=(count, axes.shape[1])):
        moved = np.clip(values + scale * axes @ draw, lower, upper)
        yield model.with_values(dict(zip(names, moved, strict=True)))


def directions(model: Model) -> int:
    """How many runs of the model `deviation` takes."""
    return len(_members(model)) or _layout(model)[-1].shape[1]


def uncertain(model: Model) -> bool:
    """Whether the model knows its uncertainty, by a covariance or as a committee."""
    return model.covariance is not None or bool(_members(model))


def _members(model: Model) -> tuple[Model, ...]:
    return model.members if isinstance(model, BlockModel) and len(model.members) > 1 else ()


def _layout(model: Model) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The uncertain parameters' names, values and bounds, and an L with L·Lᵀ their covariance."""
    parameters = list(model.parameters.values())
    covariance = np.zeros((len(parameters),) * 2) if model.covariance is None else model.covariance
    # The noise model shapes no response, and nor does the start of another recording.
    kept = [
        index
        for index, each in enumerate(parameters)
        if 0 < covariance[index, index] < np.inf
        if not (each.name.startswith("noise.") or "@" in each.name.partition("[")[0])
    ]
    std = np.sqrt(covariance.diagonal()[kept])
    strengths, axes = np.linalg.eigh(
        np.nan_to_num(covariance[np.ix_(kept, kept)]) / std / std[:, None]
    )
    axes = (std[:, None] * axes * np.sqrt(np.abs(strengths)))[:, strengths > 0]
    values, lower, upper = (
        np.array([getattr(parameters[index], key) for index in kept])
        for key in ("value", "lower", "upper")
    )
    return [parameters[index].name for index in kept], values, lower, upper, axes


def _by_parts(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values):
        return function(values.real) + 1j * function(values.imag)
    return function(values)
