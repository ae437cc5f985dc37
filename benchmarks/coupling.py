"""Random linear systems cut into three FMUs, against their matrix exponentials.

It counts how often the default check and `tolerance` tell the truth. It needs a C compiler, for the
linear FMU of the tests.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag, expm

import pyident
from pyident._support.files import zipped
from pyident.fmi.archive import Archive

SOURCES = Path(__file__).parents[1] / "tests" / "fmi" / "fmus"
DURATION, TOLERANCE = 4.0, 1e-3


def linear_fmu(saves_state: bool) -> pyident.Plant:
    xml = (SOURCES / "linear.xml").read_text()
    xml = xml.replace('FMUstate="true"', f'FMUstate="{str(saves_state).lower()}"')
    members = {"modelDescription.xml": xml, "sources/linear.c": (SOURCES / "linear.c").read_text()}
    return pyident.Plant(Archive(zipped(members)), from_source=True)


def trial(fmu: pyident.Plant, rng: np.random.Generator) -> tuple[float, bool, float, bool]:
    """The error without and with a tolerance, as a share of the range, and whether each warns."""
    A, B, C = (rng.normal(size=(3, 2, 2)) for _ in range(3))
    speeds, x0 = 10 ** rng.uniform(-0.5, 1, (3, 1, 1)), rng.normal(size=(3, 2))
    A, B = speeds * (A - 2 * np.eye(2)), speeds * B
    parts, connect, wires = {}, {}, np.zeros((6, 6))
    for i in range(3):
        values = {"x1": x0[i, 0], "x2": x0[i, 1]}
        for letter, matrix in zip("abc", (A[i], B[i], C[i]), strict=True):
            values |= {f"{letter}{j + 1}{k + 1}": each for (j, k), each in np.ndenumerate(matrix)}
        parts[f"p{i}"] = fmu.with_parameters(values)
        for port, other in enumerate(((i - 1) % 3, (i + 1) % 3)):
            connect[f"p{i}.u{port + 1}"] = f"p{other}.y{port + 1}"
            wires[2 * i + port, 2 * other + port] = 1
    whole = block_diag(*A) + block_diag(*B) @ wires @ block_diag(*C)
    if np.linalg.eigvals(whole).real.max() > 0.5:
        return trial(fmu, rng)
    dt = float(rng.choice([0.002, 0.01, 0.05, 0.2]))
    step, states = expm(whole * dt), [x0.ravel()]
    for _ in range(round(DURATION / dt) - 1):
        states.append(step @ states[-1])
    exact = np.array(states) @ block_diag(*C).T

    def run(tolerance: float | None) -> tuple[float, bool]:
        data = pyident.cosimulate(parts, connect, DURATION, dt=dt, tolerance=tolerance)
        error = (np.abs(data.y - exact).max(axis=0) / np.ptp(exact, axis=0)).max()
        return float(error), any(note.severity != "note" for note in data.notes)

    return *run(None), *run(TOLERANCE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=60)
    count = parser.parse_args().systems
    warnings.simplefilter("ignore", pyident.PyidentWarning)
    fmus, rng = [linear_fmu(True), linear_fmu(False)], np.random.default_rng(0)
    plain, warned, controlled, missed = np.array([trial(fmus[i % 2], rng) for i in range(count)]).T
    outcomes = Counter(zip(plain > 0.01, warned == 1, strict=True))
    print(f"{count} systems. By default the error is up to {plain.max():.0%} of the range.")
    for is_wrong, words in ((True, "Above"), (False, "Below")):
        total = outcomes[is_wrong, True] + outcomes[is_wrong, False]
        print(f"{words} 1%: {total}, of which {outcomes[is_wrong, True]} are warned of.")
    print(f"The largest error with no warning is {plain[warned == 0].max(initial=0):.2%}.")
    print(f"With tolerance={TOLERANCE:g} it is {controlled.max():.2g}; {missed.sum():.0f} warn.")


if __name__ == "__main__":
    main()
