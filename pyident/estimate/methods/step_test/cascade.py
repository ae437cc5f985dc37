"""Both loops of a cascade from one test."""

from typing import Any, NamedTuple

import numpy as np

from pyident._support.errors import InputError, PyidentError
from pyident.data.dataset import Dataset
from pyident.data.recordings import cleaned
from pyident.estimate.fit import Method, fit
from pyident.estimate.result import FitResult
from pyident.models.structure import Structure


class CascadeFit(NamedTuple):
    """From the controller's output to the inner measurement, and from there to the outer one."""

    inner: FitResult
    outer: FitResult


def fit_cascade(
    data: Dataset,
    inner: "str | Structure" = "sopdt",
    outer: "str | Structure" = "sopdt",
    *,
    method: Method = "moments",
    **options: Any,
) -> CascadeFit:
    """Fit the two plants of a cascade to one record, such as a step of the outer set point.

    Args:
        data: Its input is the inner controller's output. Its outputs are the inner measurement,
            then the outer one.
        inner: The structure from that input to the inner measurement.
        outer: The structure from the inner measurement to the outer one.
        method: As for `fit`.
        **options: Further arguments for both calls of `fit`.

    Example:
        >>> u = np.repeat([0.0, 1.0], [20, 200])
        >>> flow = pyident.BlockModel("fopdt", values={"gain": 2, "tau": 5}).simulate(u)
        >>> level = pyident.BlockModel("fopdt", values={"gain": 3, "tau": 20}).simulate(flow)
        >>> data = pyident.Dataset(u, {"flow": flow, "level": level})
        >>> inner, outer = pyident.fit_cascade(data, "fopdt", "fopdt", method="pem", noise="none")
        >>> round(inner.model.gain(), 1), round(outer.model.gain(), 1)
        (2.0, 3.0)
    """
    if not isinstance(data, Dataset) or (len(data.inputs), len(data.outputs)) != (1, 2):
        raise InputError(
            "A cascade needs one Dataset with one input, the inner controller's output, and two "
            "outputs: the inner measurement, then the outer one. Choose them with data.select(...)."
        )
    middle, last = data.outputs
    between = cleaned(data.select(middle, last))
    # The inner measurement moves between samples. Held as it is, it would act half a sample late.
    following = np.r_[between.u[1:], between.u[-1]]
    ends = np.array(data.breaks, dtype=int) - 1
    following[ends] = between.u[ends]
    records = (
        data.select(data.inputs, middle),
        between.replace(u={middle: (between.u + following) / 2}),
    )
    results = []
    for loop, record, structure in zip(CascadeFit._fields, records, (inner, outer), strict=True):
        try:
            results.append(fit(record, structure, method=method, **options))
        except PyidentError as error:
            error.args = (f"The {loop} plant: {error}",)
            raise
    return CascadeFit(*results)
