"""Hand-made systems with known answers, and ways to run an export without pyident."""

import subprocess
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import fmpy
import numpy as np
import pytest
from fmpy.simulation import instantiate_fmu

from pyident.engine.compiler import c_compiler
from pyident.engine.step import Step
from pyident.engine.system import Port, System
from pyident.export.exportable import Exportable

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]
SANITISED = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
DRIVER = r"""
#include <stdio.h>
#include "model.h"
int main(void) {
    static model_state state;
    double u[MODEL_INPUTS], y[MODEL_OUTPUTS];
    for (int k = 0;; k++) {
        for (int i = 0; i < MODEL_INPUTS; i++) if (scanf("%lf", &u[i]) != 1) return 0;
        if ((k == 0 && model_init(&state, u)) || model_step(&state, u, y)) return 3;
        for (int i = 0; i < MODEL_OUTPUTS; i++) printf("%.17g ", y[i]);
        printf("\n");
    }
}
"""


@dataclass(frozen=True)
class Known(Exportable):
    """A system beside its response, which is worked out without it."""

    built: System
    response: object

    def system(self):
        return self.built

    def renamed(self, inputs, outputs, **changes):
        return Known(replace(self.built, inputs=inputs, outputs=outputs, **changes), self.response)


def _mixer(direct):
    """level = tanh of a lag on `feed`, 3 samples late; heat = a lag on both, + direct·steam."""
    x, u, line = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("line")
    step = Step.of(
        x,
        u,
        ca.SX.sym("p", 0),
        x_next=[0.8 * x[0] + 0.2 * line, 0.5 * x[1] + 0.5 * u[0] * u[1]],
        y=[100 + ca.tanh(x[0]), x[1] + direct * u[1]],
        x_start=[u[0], u[0] * u[1]],
        received=line,
        sent=u[0],
        fill=u[0],
        lags=3,
    )
    inputs = Port("feed", "kg/s", 0.5, -1.0, 2.0), Port("steam", "", 1.5)
    outputs = Port("level", "m"), Port("heat", "kW")

    def response(u):
        first, second, y = u[0, 0], u[0, 0] * u[0, 1], []
        for k, (feed, steam) in enumerate(u):
            y.append([100 + np.tanh(first), second + direct * steam])
            first = 0.8 * first + 0.2 * u[max(k - 3, 0), 0]
            second = 0.5 * second + 0.5 * feed * steam
        return np.array(y)

    return Known(System.of(step, np.empty(0), 0.1, inputs, outputs, "A mixer"), response)


@pytest.fixture(scope="session")
def mixer():
    return _mixer(0)


@pytest.fixture(scope="session")
def direct_mixer():
    return _mixer(2)


@pytest.fixture(scope="session")
def implicit():
    """Makes, for a rootfinder's name, the MX system y[k+1]³ + y[k+1] = u[k]."""

    def response(u):
        held = np.concatenate([u[:1, 0], u[:-1, 0]])
        root = np.sqrt(held**2 / 4 + 1 / 27)
        return (np.cbrt(held / 2 + root) + np.cbrt(held / 2 - root))[:, None]

    def make(solver):
        x, u = ca.MX.sym("x"), ca.MX.sym("u")
        solve = ca.rootfinder("solve", solver, ca.Function("g", [x, u], [x**3 + x - u]))
        step = Step.of(x, u, ca.MX.sym("p", 0), x_next=solve(x, u), y=x, x_start=solve(0, u))
        return Known(System.of(step, np.empty(0), 2.0, [Port("u")], [Port("y")]), response)

    return make


@pytest.fixture(scope="session")
def u():
    return np.random.default_rng(1).uniform(-1, 2, (60, 2))


@pytest.fixture(scope="session")
def build_c(tmp_path_factory):
    """Compiles a program strictly, and under the sanitisers where the compiler has them."""
    probe = tmp_path_factory.mktemp("probe") / "probe.c"
    probe.write_text("int main(void) { return 0; }\n")
    program = probe.with_suffix(".exe")
    built = subprocess.run([*c_compiler(), *SANITISED, probe, "-o", program], capture_output=True)
    works = built.returncode == 0 and subprocess.run([program]).returncode == 0

    def build(folder, *arguments):
        program = Path(folder) / "program.exe"
        flags = [*STRICT, *(SANITISED if works else []), f"-I{folder}"]
        command = [*c_compiler(), *flags, *arguments, "-o", program, "-lm"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stderr
        return program

    return build


@pytest.fixture(scope="session")
def run_c(build_c):
    def run(export, u):
        folder = Path(export)
        (folder / "main.c").write_text(DRIVER)
        program = build_c(folder, folder / "main.c", folder / "model.c")
        text = " ".join(map(repr, np.ravel(u).tolist()))
        done = subprocess.run([program], input=text, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return np.loadtxt(done.stdout.splitlines(), ndmin=2)

    return run


def _ports(description, causality):
    return [each for each in description.modelVariables if each.causality == causality]


@pytest.fixture(scope="session")
def simulate_fmu():
    """Plain `fmpy.simulate_fmu`, on inputs given once a sample. Gives times and outputs."""

    def simulate(path, u, dt, step=None, start=0.0):
        description = fmpy.read_model_description(path)
        time = start + dt * np.arange(len(u))
        names = ["time", *(each.name for each in _ports(description, "input"))]
        result = fmpy.simulate_fmu(
            path,
            start_time=start,
            stop_time=time[-1],
            output_interval=step,
            input=np.rec.fromarrays([time, *u.T], names=names),
        )
        outputs = [result[each.name] for each in _ports(description, "output")]
        return np.asarray(result["time"]), np.column_stack(outputs)

    return simulate


@pytest.fixture(scope="session")
def open_fmu(tmp_path_factory):
    """An instance under fmpy's low-level calls, spelt alike for both versions."""

    @contextmanager
    def opened(path, folder=None):
        description = fmpy.read_model_description(path)
        folder = folder or fmpy.extract(path, tmp_path_factory.mktemp("fmu"))
        log = []
        fmu = instantiate_fmu(
            folder, description, debug_logging=True, logger=lambda *said: log.append(said[-1])
        )
        two = description.fmiVersion == "2.0"
        read, write = (fmu.getReal, fmu.setReal) if two else (fmu.getFloat64, fmu.setFloat64)
        inputs, outputs = (
            [each.valueReference for each in _ports(description, role)]
            for role in ("input", "output")
        )

        def start(first, references=inputs):
            if two:
                fmu.setupExperiment(startTime=0.0)
            fmu.enterInitializationMode()
            write(references, list(first))
            fmu.exitInitializationMode()

        def run(u, dt, first=0):
            """Read, set, step, as the standard asks. Feedthrough shows after its step."""
            y, is_direct = [], [bool(each.dependencies) for each in description.outputs]
            for k, row in enumerate(u, first):
                before = read(outputs)
                write(inputs, list(row))
                fmu.doStep(k * dt, dt)
                y.append(np.where(is_direct, read(outputs), before))
            return np.array(y)

        names = {"read": read, "write": write, "inputs": inputs, "outputs": outputs}
        names["references"] = {v.name: v.valueReference for v in description.modelVariables}
        try:
            yield SimpleNamespace(fmu=fmu, folder=folder, log=log, start=start, run=run, **names)
        finally:
            fmu.freeInstance()

    return opened
