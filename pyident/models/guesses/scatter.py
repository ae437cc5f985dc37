"""First guesses for a block of which nothing is known but its declared parameters."""

import numpy as np

from pyident.models.blocks.simulation import Runnable, respond
from pyident.models.guesses.regression import regress
from pyident.models.parameters import Parameter, Values

_TRIALS_PER_PARAMETER = 24
_MOST_TRIALS = 160
_DECADES = 2.0


def scattered(block: Runnable, u: np.ndarray, roles: tuple[str, ...] = ("shape",)) -> list[Values]:
    """The declared values, then seeded trials of the parameters in these roles."""
    open_ = [each for each in block.parameters() if each.role in roles and not each.fixed]
    rng = np.random.default_rng(0)
    count = min(_TRIALS_PER_PARAMETER * len(open_), _MOST_TRIALS)
    return [{}, *({each.name: _drawn(each, u, rng) for each in open_} for _ in range(count))]


def scattered_guesses(
    block: Runnable, u: np.ndarray, y: np.ndarray, dt: float, constants: Values
) -> list[Values]:
    """The declared values first. Then, in turn, the best up to scale and the best as they are."""
    known = {**block.defaults(), **constants}
    trials, errors = [{**known, **each} for each in scattered(block, u)], []
    for values in trials:
        with np.errstate(all="ignore"):
            response = respond(block, values, u, dt).reshape(len(u), -1)[:, 0]
            if not np.abs(response).max() < 1e100:
                errors.append((np.inf, np.inf))
                continue
            _, left = regress((response - response.mean())[:, None], y - y.mean())
            errors.append((left @ left, np.sum((y - response) ** 2)))
    order = np.argsort(errors, axis=0, kind="stable").ravel()
    return [trials[i] for i in dict.fromkeys([0, *order]) if i == 0 or np.isfinite(errors[i][0])]


def _drawn(parameter: Parameter, u: np.ndarray, rng: np.random.Generator) -> float:
    lower, upper = parameter.lower, parameter.upper
    if np.isfinite(upper - lower):
        if lower > 0 and upper > 20 * lower:
            return float(np.exp(rng.uniform(np.log(lower), np.log(upper))))
        return float(rng.uniform(lower, upper))
    # It may be a rate or a size, a place on the input, or the inverse of one.
    factor = 10 ** rng.uniform(-_DECADES, _DECADES)
    options = [
        (parameter.value or 1.0) * factor,
        parameter.value + rng.uniform(-1, 1),
        rng.choice(u.ravel()),
        factor ** (1 / _DECADES) / (u.std() or 1.0),
    ]
    inside = [each for each in options if lower < each < upper]
    return float(rng.choice(inside)) if inside else parameter.value
