"""A model with a right-half-plane zero, from the frequency response up to the phase crossover.

For (k − s)·e^(−delay·s)/(a·s² + b·s + c) the squared magnitude M does not hold the delay, and
M·((c − aω²)² + b²ω²) = k² + ω² is linear in four combinations of the rest. The phase that they
leave unexplained is the delay's.
"""

import numpy as np
from scipy.optimize import least_squares

from pyident._support.errors import InputError
from pyident.estimate.methods.step_test.moments import Process
from pyident.estimate.methods.step_test.response import StepResponse

_FREQUENCIES = 30
INSTEAD = 'Fit "sopdt(zero)" with method="moments", which holds up in noise.'


def frequency_estimates(step: StepResponse) -> tuple[Process, Process]:
    """The closed form, and the same after `polished`."""
    frequencies = phase_crossover(step) * np.arange(1, _FREQUENCIES + 1) / _FREQUENCIES
    response = frequency_response(step, frequencies)
    first = fit_response(frequencies, response, np.sign(step.gain))
    return first, polished(first, frequencies, response)


def frequency_response(step: StepResponse, frequencies: np.ndarray) -> np.ndarray:
    """G(jω): the ratio of jω times each signal's transform, taken around its final value."""
    time = step.dt * np.arange(len(step.u))
    u_left, y_left = step.u - step.u_change, step.dt * (step.y - step.y_change)
    y_left[[0, -1]] /= 2
    response = np.empty(len(frequencies), dtype=complex)
    for index, frequency in enumerate(frequencies):
        turn = np.exp(-1j * frequency * time)
        held = 1 - np.exp(-1j * frequency * step.dt)
        y_transform = step.y_change + 1j * frequency * (turn @ y_left)
        response[index] = y_transform / (step.u_change + held * (turn @ u_left))
    return response


def phase_crossover(step: StepResponse) -> float:
    """The lowest frequency at which the output lags by half a turn, in rad/s."""
    previous, lag, value = 0.0, 0.0, complex(step.gain)
    frequency = 0.1 / step.residence_time
    while frequency < np.pi / step.dt:
        response = frequency_response(step, np.array([frequency]))[0]
        added = -float(np.angle(response / value))
        if lag + added >= np.pi:
            return previous + (frequency - previous) * (np.pi - lag) / added
        previous, lag, value, frequency = frequency, lag + added, response, 1.1 * frequency
    raise InputError(
        "The phase never reaches −180°, so the record shows no right-half-plane zero for the "
        f"frequency fit to find. {INSTEAD}"
    )


def fit_response(frequencies: np.ndarray, response: np.ndarray, sign: float = 1.0) -> Process:
    """The model from G(jω) at rising frequencies. `sign` is that of the static gain."""
    # Work in units of the highest frequency and the largest magnitude.
    rate, size = frequencies[-1], np.abs(response).max()
    w, scaled = frequencies / rate, sign * response / size
    power = np.abs(scaled) ** 2
    rows = np.column_stack([power, w**2 * power, w**4 * power, -(w**2)])
    x1, x2, x3, x4 = np.linalg.lstsq(rows, np.ones(len(w)), rcond=None)[0]
    k, a, c = _root(1 / x4, "zero"), _root(x3 / x4, "s² term"), _root(x1 / x4, "gain")
    b = _root(x2 / x4 + 2 * a * c, "s term")
    left = -np.unwrap(np.angle(scaled)) - np.arctan(w / k) - np.arctan2(b * w, c - a * w**2)
    delay = max(0.0, float(w @ left / (w @ w)))
    gain = float(sign * size * k / c)
    return Process(gain, delay / rate, a / c / rate**2, b / c / rate, -gain / k / rate)


def polished(first: Process, frequencies: np.ndarray, response: np.ndarray) -> Process:
    """Least squares on magnitude and phase together.

    The magnitude alone is so ill-conditioned that a simulator's own tolerance spoils the fit.
    """
    s, time = 1j * frequencies, 1 / frequencies[-1]
    units = np.array([first.gain, time, time**2, time, first.gain * time])

    def misfit(scaled: np.ndarray) -> np.ndarray:
        gain, delay, a, b, n = scaled * units
        errors = (n * s + gain) * np.exp(-delay * s) / ((a * s + b) * s + 1) / response - 1
        return np.concatenate([errors.real, errors.imag])

    lower = [0, 0, 0, 0, -np.inf]
    best = least_squares(misfit, first / units, bounds=(lower, np.inf), xtol=1e-13, gtol=1e-15).x
    return Process(*(best * units).tolist())


def _root(radicand: float, what: str) -> float:
    if not 0 < radicand < np.inf:
        raise InputError(
            f"The frequency fit failed: the radicand for the {what} is negative. That happens "
            "with noise, with a record that ends too soon, and where the plant has no "
            f"right-half-plane zero. {INSTEAD}"
        )
    return float(np.sqrt(radicand))
