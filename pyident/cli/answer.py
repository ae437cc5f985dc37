"""What a command hands back, and its two forms: text and JSON."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyident._support.text import cell, is_numeric

if TYPE_CHECKING:
    from pyident.analysis.scores import Scores
    from pyident.models.model import Model

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Answer:
    """`data` is the JSON object, and `text` the paragraphs shown without --json.

    `warnings` go to stderr, or into the JSON object. A `failure` says why work that was done
    does not count (no convergence, a threshold missed), and makes the exit status 1, or 130 if
    the work was `interrupted`.
    """

    data: Mapping[str, Any] = field(default_factory=dict)
    text: Sequence[str] | str = ()
    warnings: Sequence[str] = ()
    failure: str | None = None
    interrupted: bool = False


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned plain text. With an empty header it is a list of labelled values."""
    body = [[" ".join(cell(value).splitlines()) for value in row] for row in rows]
    lines = [list(header), *body] if header else body
    columns = []
    for index in range(len(lines[0]) if lines else 0):
        width = max(len(line[index]) for line in lines)
        numeric = header and is_numeric([row[index] for row in body])
        align = str.rjust if numeric else str.ljust
        columns.append([align(line[index], width) for line in lines])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def printable(text: str) -> str:
    """Text from a user's file, without the characters that would steer the terminal."""
    return _CONTROL_CHARACTERS.sub("?", text)


def jsonable(value: Any) -> Any:
    """Plain JSON values, with null for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def scores_json(scores: "Scores") -> dict[str, Any]:
    """Each kind of score, by output."""
    import numpy as np

    found = {}
    for kind in ("simulation", "prediction", "simulation_baseline", "prediction_baseline"):
        score = getattr(scores, kind)
        figures = zip(scores.outputs, *np.atleast_1d(score.rmse, score.fit), strict=True)
        found[kind] = {name: {"rmse": rmse, "fit": fit} for name, rmse, fit in figures}
    return {**found, "init": scores.init, "steps": scores.steps}


def parameters_json(model: "Model") -> dict[str, Any]:
    """Under their shortest unique names."""
    parameters = model.parameters.short().items()
    return {name: {"value": each.value, "std": each.std} for name, each in parameters}
