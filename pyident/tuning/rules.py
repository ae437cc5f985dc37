"""Published tuning rules. docs/tuning.md gives their formulas and sources."""

from dataclasses import replace

from pyident.tuning.reduction import Simple
from pyident.tuning.settings import Settings

# With no lag the rules give integral action alone, which the ideal form cannot express.
_LEAST_LAG_PER_DELAY = 0.05


def simc(model: Simple, derivative: bool, closed_loop_time: float | None = None) -> Settings:
    """Skogestad's rule. The closed-loop time constant is the dead time unless it is given."""
    model, derivative = _with_some_lag(model, derivative)
    total = model.delay + (model.delay if closed_loop_time is None else closed_loop_time)
    if model.lags is None:
        return _cancelling(model, total)
    longer, shorter = model.lags
    if model.integrating:
        gain, ti, td = 1 / (model.gain * total), 4 * total, longer
    else:
        gain, ti, td = longer / (model.gain * total), min(longer, 4 * total), shorter
    return Settings.from_series(gain, ti, (td or model.delay / 3) if derivative else 0.0)


def lambda_rule(model: Simple, derivative: bool, closed_loop_time: float | None = None) -> Settings:
    """Internal model control. Lambda is the lag, but at least three dead times, unless given."""
    model, derivative = _with_some_lag(model, derivative)
    gain, lag, delay = model.gain, model.b, model.delay
    wanted = max(lag, 3 * delay) if closed_loop_time is None else closed_loop_time
    if model.integrating:
        ti = 2 * wanted + delay
        if derivative and not lag:
            td = (wanted * delay + delay**2 / 4) / ti
            return Settings(ti / (gain * (wanted + delay / 2) ** 2), ti, td)
        return Settings.from_series(ti / (gain * (wanted + delay) ** 2), ti, lag)
    if derivative and not model.a:
        return Settings.from_series(lag / (gain * (wanted + delay / 2)), lag, delay / 2)
    return _cancelling(model, wanted + delay)


def amigo(model: Simple, derivative: bool) -> Settings:
    """Åström and Hägglund's rule, for a first-order or an integrating model."""
    gain, lag, delay = model.gain, model.b, model.delay
    if model.integrating and derivative:
        return Settings(0.45 / (gain * delay), 8 * delay, 0.5 * delay)
    if model.integrating:
        return Settings(0.35 / (gain * delay), 13.4 * delay)
    if derivative:
        return Settings(
            (0.2 + 0.45 * lag / delay) / gain,
            delay * (0.4 * delay + 0.8 * lag) / (delay + 0.1 * lag),
            0.5 * delay * lag / (0.3 * delay + lag),
        )
    return Settings(
        (0.15 + (0.35 - delay * lag / (delay + lag) ** 2) * lag / delay) / gain,
        0.35 * delay + 13 * delay * lag**2 / (lag**2 + 12 * delay * lag + 7 * delay**2),
    )


def _cancelling(model: Simple, total: float) -> Settings:
    """The controller whose zeros are the model's poles."""
    return Settings(model.b / (model.gain * total), model.b, model.a / model.b)


def _with_some_lag(model: Simple, derivative: bool) -> tuple[Simple, bool]:
    """A pure dead time gets a small lag, and no derivative action, which would destabilise it."""
    least = _LEAST_LAG_PER_DELAY * model.delay
    if model.integrating or model.a or model.b >= least:
        return model, derivative
    return replace(model, b=least), False
