"""Write the sample logs beside this file: tests on a simulated steam-heated exchanger.

The outlet temperature PV answers the steam valve OP with a gain of 0.9 degC/%, lags of 70 s and
18 s, and a dead time of 14 s. It answers the product's flow with −1.6 degC per m3/h, a lag of
55 s and a dead time of 30 s. The sensor's noise is coloured, and a few readings are lost.
"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy import signal

DT = 2.0
START = datetime(2025, 3, 18, 9, 30)


def steps(levels: dict[int, float], duration: int) -> np.ndarray:
    """A signal that takes each level from its time on."""
    values = np.empty(int(duration / DT))
    for time, level in levels.items():
        values[int(time / DT) :] = level
    return values


def effect(u: np.ndarray, gain: float, lags: list[float], delay: float) -> np.ndarray:
    den = np.prod(lags) * np.poly([-1 / lag for lag in lags])
    num, den, _ = signal.cont2discrete(([gain], den), DT)
    return signal.lfilter([0] * int(delay / DT) + list(num[0]), den, u - u[0])


def write(name: str, inputs: dict[str, np.ndarray], pv: np.ndarray, seed: int) -> None:
    rng = np.random.default_rng(seed)
    noise = signal.lfilter([0.07], [1, -0.7], rng.normal(size=len(pv)))
    readings = [f"{value:.2f}" for value in 68 + pv + noise]
    for row in rng.choice(len(pv), 3):
        readings[row] = "Bad"
    lines = [",".join(["Time", *inputs, "PV (degC)"])]
    for row, reading in enumerate(readings):
        cells = [f"{values[row]:.1f}" for values in inputs.values()]
        lines.append(",".join([str(START + timedelta(seconds=row * DT)), *cells, reading]))
    Path(__file__).with_name(name).write_text("\n".join(lines) + "\n", newline="\n")


def write_loop(name: str, setpoint: np.ndarray, kc: float, ti: float, seed: int) -> None:
    """Under a PI controller, while the product's flow wanders unlogged."""
    rng, count = np.random.default_rng(seed), len(setpoint)
    flow = signal.lfilter([0.02], [1, -0.998], rng.normal(size=count))
    upset = effect(flow, -1.6, [55], 30) + signal.lfilter([0.04], [1, -0.7], rng.normal(size=count))
    pulse = effect(np.eye(1, count + 1, 1)[0], 0.9, [70, 18], 14)[1:]
    valve, integral, lines = np.zeros(count), 0.0, ["Time,SP (degC),PV (degC),OP (%)"]
    for row, wanted in enumerate(setpoint):
        pv = round(68 + upset[row] + pulse[row:0:-1] @ valve[:row], 2)
        integral += DT / ti * (wanted - pv)
        valve[row] = kc * (wanted - pv + integral)
        stamp = START + timedelta(seconds=row * DT)
        lines.append(f"{stamp},{wanted:.1f},{pv:.2f},{42 + valve[row]:.2f}")
    Path(__file__).with_name(name).write_text("\n".join(lines) + "\n", newline="\n")


def main() -> None:
    valve = steps({0: 42, 100: 48, 520: 38, 900: 44}, 1300)
    write("exchanger.csv", {"OP (%)": valve}, effect(valve, 0.9, [70, 18], 14), seed=1)

    valve = steps({0: 42, 80: 47, 700: 39, 1240: 43}, 1800)
    flow = steps({0: 12, 380: 14, 980: 11, 1480: 12.5}, 1800)
    pv = effect(valve, 0.9, [70, 18], 14) + effect(flow, -1.6, [55], 30)
    write("exchanger_load.csv", {"OP (%)": valve, "Flow (m3/h)": flow}, pv, seed=2)

    setpoint = steps({0: 68, 600: 72, 2300: 66, 4100: 70, 5700: 68}, 7200)
    write_loop("exchanger_loop.csv", setpoint, kc=0.6, ti=200, seed=3)


if __name__ == "__main__":
    main()
