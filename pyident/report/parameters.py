"""A model's parameters, and their correlations."""

from typing import Any

import numpy as np

from pyident._support.text import measured, number
from pyident.models.block_model import BlockModel
from pyident.models.model import Model
from pyident.models.parameters import Parameter, Parameters
from pyident.report.figures import drawing
from pyident.report.page import Section, Table
from pyident.report.plots import ROLES, line

_MOST_UNFOLDED, _MOST_IN_A_MATRIX, _MOST_PAIRS, _STRONG = 30, 12, 20, 0.95
_INNER_WEIGHTS = (
    "The weights of a block with feedback have no meaning one by one, and many sets of them give "
    "the same model. Judge it by its responses and their bands."
)


def parameter_table(model: Model | Parameters) -> Table:
    """The unit has a column only where there is one."""
    parameters = _named(model)
    kept = 3 + any(each.unit for each in parameters.values())
    rows = [
        [name, measured(each.value, each.std), _std(each), each.unit][:kept]
        for name, each in parameters.items()
    ]
    return ["Parameter", "Value", "Std", "Unit"][:kept], rows


def time_constants(model: Model) -> dict[str, str]:
    """What the coefficients of each second-order process block amount to."""
    found = {}
    for node in model.network.nodes if isinstance(model, BlockModel) else ():
        if node.block.keyword != "sopdt":
            continue
        a, b = (node.values(model.stepping()[1])[name] for name in "ab")
        label = f" of {node.label}" * (len(model.network.nodes) > 1)  # type: ignore[attr-defined]
        if b > 0 and b * b >= 4 * a:
            longer = (b + np.sqrt(b * b - 4 * a)) / 2
            found[f"Time constants{label}"] = f"{number(longer)} s and {number(a / longer)} s"
        elif a > 0:
            period, damping = 2 * np.pi * np.sqrt(a), b / (2 * np.sqrt(a))
            found[f"Natural period{label}"] = f"{number(period)} s, damping {number(damping, 3)}"
    return found


def add_parameters(section: Section, model: Model) -> Section:
    header, rows = parameter_table(model)
    if model.recurrent:
        section.text(_INNER_WEIGHTS)
    if len(rows) > _MOST_UNFOLDED or model.recurrent:
        section.table(header, rows, f"Show all {len(rows)} parameters", folded=True)
    elif model.covariance is None:
        section.table(header, rows, "The model holds no covariance.")
    else:
        section.table(header, rows, "Std is the standard deviation; ±2 of them is a 95% interval.")
    lags = time_constants(model)
    return section.facts(lags) if lags else section


def add_correlations(section: Section, model: Model) -> Section:
    """Without the noise model: the lower triangle, or of many parameters the strong pairs."""
    parameters, matrix = _named(model), model.correlation
    own = [(i, e) for i, e in enumerate(parameters.values()) if not e.name.startswith("noise.")]
    kept = [i for i, each in own if 0 < each.std < np.inf]
    if matrix is None or len(kept) < 2 or model.recurrent:
        return section
    names, matrix = [list(parameters)[i] for i in kept], matrix[np.ix_(kept, kept)]
    pairs = [(i, j) for i in range(len(names)) for j in range(i) if abs(matrix[i, j]) > _STRONG]
    meaning = "an error in one goes with an error in the other"
    if len(names) <= _MOST_IN_A_MATRIX:
        rows = [
            [name, *(f"{r:.2f}" for r in matrix[i, :i]), *[""] * (len(names) - 1 - i)]
            for i, name in enumerate(names)
        ]
        caption = f"Correlations of the estimates. Those beyond ±{_STRONG} are marked: {meaning}."
        marked = [(i - 1, j + 1) for i, j in pairs]
        return section.table(["", *names[:-1]], rows[1:], caption, highlight=marked)
    if not pairs:
        return section.text(f"No two estimates have a correlation beyond ±{_STRONG}.")
    strongest = sorted(pairs, key=lambda pair: -abs(matrix[pair]))[:_MOST_PAIRS]
    rows = [[names[j], names[i], f"{matrix[i, j]:.4f}"] for i, j in strongest]
    which = "All" if len(strongest) == len(pairs) else f"The strongest of {len(pairs)}"
    caption = f"{which} correlations beyond ±{_STRONG}: {meaning}."
    return section.table(["Parameter", "With", "Correlation"], rows, caption)


def plot_profile(
    name: str, values: np.ndarray, deviance: np.ndarray, threshold: float, target: Any = None
) -> Any:
    order = np.argsort(values)
    with drawing(target) as axes:
        line(axes[0], values[order], deviance[order], role="model", marker="o", markersize=3)
        axes[0].axhline(threshold, label="threshold", **ROLES["reference"])
        axes[0].set(xlabel=name, ylabel="Deviance", ylim=(0, 2.5 * threshold))
    return axes.returned


def _std(parameter: Parameter) -> str:
    if parameter.fixed:
        return "fixed"
    return "not determined" if np.isinf(parameter.std) else number(parameter.std, 2)


def _named(model: Model | Parameters) -> dict[str, Parameter]:
    """With the block's position, unless there is only one block."""
    parameters = model if isinstance(model, Parameters) else model.parameters
    alone = all(name.startswith(("0.", "noise.")) for name in parameters)
    return parameters._labelled() if alone else dict(parameters)
