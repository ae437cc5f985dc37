import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import casadi as ca
import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

from pyident import InputError, PyidentWarning
from pyident.engine.compiler import c_compiler
from pyident.engine.system import Port, System
from pyident.export.fmu import write_fmu

pytestmark = pytest.mark.cc
HEADERS = Path(fmpy.__file__).with_name("c-code")


def close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-12)


@pytest.fixture(scope="module", params=[2, 3])
def version(request):
    return request.param


@pytest.fixture(scope="module")
def fmu(mixer, version, tmp_path_factory):
    return str(mixer.to_fmu(tmp_path_factory.mktemp("fmu") / "mixer.fmu", version=version))


@pytest.fixture(scope="module")
def direct_fmu(direct_mixer, version, tmp_path_factory):
    return str(direct_mixer.to_fmu(tmp_path_factory.mktemp("fmu") / "mixer.fmu", version=version))


def test_description_is_valid_and_tells_units_starts_and_ranges(fmu, version):
    assert validate_fmu(fmu) == []
    description = fmpy.read_model_description(fmu)
    feed = description.modelVariables[0]
    assert description.fmiVersion == f"{version}.0"
    assert (feed.name, feed.unit, float(feed.start)) == ("feed", "kg/s", 0.5)
    assert feed.description == "Fitted range: -1 to 2 kg/s"
    assert float(description.defaultExperiment.stepSize) == 0.1
    assert description.coSimulation.canGetAndSetFMUstate


def test_model_structure_names_just_the_true_dependencies(direct_fmu):
    description = fmpy.read_model_description(direct_fmu)

    def table(unknowns):
        return {each.variable.name: [v.name for v in each.dependencies] for each in unknowns}

    assert table(description.outputs) == {"level": [], "heat": ["steam"]}
    assert table(description.initialUnknowns) == {"level": ["feed"], "heat": ["feed", "steam"]}


@pytest.mark.parametrize("start", [0.0, -3.05, 86400.0])
def test_plain_fmpy_gives_every_sample(fmu, mixer, u, simulate_fmu, start):
    close(simulate_fmu(fmu, u, 0.1, start=start)[1], mixer.response(u))


def test_half_the_step_holds_each_sample(fmu, mixer, u, simulate_fmu):
    close(simulate_fmu(fmu, u, 0.1, step=0.05)[1], np.repeat(mixer.response(u), 2, axis=0)[:-1])


def test_three_times_the_step_gives_every_third_sample(fmu, mixer, u, simulate_fmu):
    held = np.repeat(u, 3, axis=0)[:-2]
    close(simulate_fmu(fmu, held, 0.1, step=0.3)[1], mixer.response(held)[::3])


def test_a_step_that_fits_no_sample_keeps_the_sample_time(fmu, mixer, u, simulate_fmu):
    time, y = simulate_fmu(fmu, u, 0.1, step=0.037)
    close(y, mixer.response(u)[np.floor(time / 0.1 + 1e-9).astype(int)])


@pytest.mark.parametrize("start", [0.0, 1.7e9])
def test_a_clock_that_adds_up_rounding_loses_no_sample(fmu, version, mixer, u, open_fmu, start):
    with open_fmu(fmu) as it:
        if version == 2:
            it.fmu.setupExperiment(startTime=start)
        it.fmu.enterInitializationMode(**({} if version == 2 else {"startTime": start}))
        it.write(it.inputs, list(u[0]))
        it.fmu.exitInitializationMode()
        time, y = start, []
        for row in u:
            y.append(it.read(it.outputs))
            it.write(it.inputs, list(row))
            for _ in range(70):
                it.fmu.doStep(time, 0.1 / 70)
                time += 0.1 / 70
    close(y, mixer.response(u))


def test_without_inputs_it_rests_at_the_operating_point(fmu):
    result = fmpy.simulate_fmu(fmu)
    close(result["level"], 100 + np.tanh(0.5))
    close(result["heat"], 0.75)


def test_feedthrough_is_exact_when_set_before_it_is_read(direct_fmu, direct_mixer, u, open_fmu):
    with open_fmu(direct_fmu) as it:
        it.start(u[0])
        it.run(u[:9], 0.1)
        it.write(it.inputs, list(u[9]))
        close(it.read(it.outputs), direct_mixer.response(u)[9])


def test_in_the_allowed_order_feedthrough_is_whole_and_one_step_late(
    direct_fmu, direct_mixer, u, simulate_fmu
):
    (level, heat), expected = simulate_fmu(direct_fmu, u, 0.1)[1].T, direct_mixer.response(u)
    close(level, expected[:, 0])
    close(heat[1:], expected[:-1, 1])


def test_errors_are_logged_only_on_request(fmu, open_fmu):
    with open_fmu(fmu) as it:
        for on, categories, count in ((False, [], 0), (True, ["logStatusError"], 1)):
            it.fmu.setDebugLogging(on, categories)
            with pytest.raises(FMICallException):
                it.read([99])
            assert len(it.log) == count


@pytest.mark.slow
def test_the_sources_of_two_fmus_link_into_one_program(
    mixer, version, build_c, tmp_path, monkeypatch
):
    headers = shutil.copytree(HEADERS, tmp_path / "headers")
    # fmpy's copy of this header has lost the standard's prefix.
    header = headers / "fmi2Functions.h"
    prefixing = (
        "#define PASTE(a, b) a##b\n#define JOIN(a, b) PASTE(a, b)\n"
        "#define fmi2FullName(name) JOIN(FMI2_FUNCTION_PREFIX, name)"
    )
    header.write_text(header.read_text().replace("#define fmi2FullName(name) name", prefixing))
    files = []
    for name in ("one", "two"):
        with monkeypatch.context() as patch, pytest.warns(PyidentWarning):
            patch.setenv("PYIDENT_CC", "none")
            export = mixer.to_fmu(tmp_path / f"{name}.fmu", version=version)
        files += Path(fmpy.extract(export, tmp_path / name)).glob("sources/*.c")
    one, two = (f"{name}_fmi{version}GetVersion" for name in ("one", "two"))
    main = tmp_path / "main.c"
    main.write_text(
        f"const char *{one}(void), *{two}(void);\n"
        f"int main(void) {{ return *{one}() + *{two}() - 2 * '0'; }}\n"
    )
    program = build_c(tmp_path, "-fno-sanitize=all", f"-I{headers}", main, *files)
    assert subprocess.run([program]).returncode == 2 * version


def test_outputs_follow_the_inputs_during_initialisation(fmu, open_fmu):
    with open_fmu(fmu) as it:
        it.fmu.enterInitializationMode()
        it.write(it.inputs, [2.0, 3.0])
        close(it.read(it.outputs), [100 + np.tanh(2), 6])


def test_instances_of_one_library_stay_apart(fmu, mixer, u, open_fmu):
    with open_fmu(fmu) as one, open_fmu(fmu, one.folder) as other:
        one.start(u[0])
        other.start(-u[0])
        pairs = [(one.run([row], 0.1, k), other.run([-row], 0.1, k)) for k, row in enumerate(u)]
    close(np.vstack([pair[0] for pair in pairs]), mixer.response(u))
    close(np.vstack([pair[1] for pair in pairs]), mixer.response(-u))


def test_reset_forgets_everything(fmu, mixer, u, open_fmu):
    with open_fmu(fmu) as it:
        it.start(-u[0])
        it.run(-u, 0.1)
        it.fmu.terminate()
        it.fmu.reset()
        assert it.read(it.inputs) == [0.5, 1.5]
        it.start(u[0])
        close(it.run(u, 0.1), mixer.response(u))


def test_a_state_saved_between_samples_goes_on_in_another_instance(fmu, mixer, u, open_fmu):
    expected = mixer.response(u)
    with open_fmu(fmu) as it, open_fmu(fmu) as other:
        it.start(u[0])
        it.run(u[:20], 0.1)
        it.write(it.inputs, list(u[20]))
        it.fmu.doStep(2.0, 0.04)
        saved = it.fmu.getFMUState()
        it.fmu.doStep(2.04, 5.0)
        moved = other.fmu.deserializeFMUState(it.fmu.serializeFMUState(saved))
        for each, state in ((it, saved), (other, moved)):
            each.fmu.setFMUState(state)
            each.fmu.freeFMUState(state)
            close(each.read(each.outputs), expected[20])
            each.fmu.doStep(2.04, 0.06)
            close(each.run(u[21:], 0.1, 21), expected[21:])


def test_another_models_state_is_refused(fmu, direct_fmu, open_fmu):
    with open_fmu(fmu) as it, open_fmu(direct_fmu) as other:
        foreign = other.fmu.serializeFMUState(other.fmu.getFMUState())
        with pytest.raises(FMICallException):
            it.fmu.deserializeFMUState(foreign)
        assert b"not saved by this FMU" in (it.log + other.log)[-1]  # fmpy has one FMI 2 logger


def test_refused_calls_say_why_and_change_nothing(fmu, mixer, u, open_fmu):
    with open_fmu(fmu) as it:

        def refused(reason, call, *arguments):
            with pytest.raises(FMICallException) as caught:
                call(*arguments)
            assert caught.value.status == 3
            assert reason in it.log[-1].decode()

        refused("before initialisation", it.fmu.doStep, 0.0, 0.1)
        refused("before initialisation", it.fmu.exitInitializationMode)
        refused("before initialisation", it.read, it.outputs)
        it.start(u[0])
        refused("after initialisation", it.fmu.enterInitializationMode)
        refused("reference 99", it.read, [99])
        refused("no input with value reference 2", it.write, [0, 2], [7.0, 7.0])
        refused("64-bit real", it.fmu.getBoolean, [0])
        refused("negative", it.fmu.doStep, 0.0, -0.1)
        refused("negative", it.fmu.doStep, 0.0, np.nan)
        refused("the FMU is at t = 0", it.fmu.doStep, 5.0, 0.1)
        assert it.read(it.inputs) == list(u[0])
        close(it.run(u, 0.1), mixer.response(u))
        it.write(it.inputs, [np.nan, 1.0])
        refused("no finite result at t = 6", it.fmu.doStep, 6.0, 0.1)
        refused("reset the instance", it.fmu.doStep, 6.0, 0.1)


def test_sources_build_strictly_and_survive_any_order_of_calls(fmu, version, build_c, tmp_path):
    sources = Path(fmpy.extract(fmu, tmp_path)) / "sources"
    caller = Path(__file__).with_name("any_order.c")
    arguments = f"-I{HEADERS}", f"-DVERSION={version}", caller, *sources.glob("*.c")
    done = subprocess.run([build_c(sources, *arguments)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_it_runs_where_neither_pyident_nor_casadi_can_be_imported(fmu, tmp_path):
    script = (
        "import sys; sys.modules.update(pyident=None, casadi=None); import fmpy;"
        "print(fmpy.simulate_fmu(sys.argv[1], start_values={'steam': 4})['heat'][-1])"
    )
    command = [sys.executable, "-c", script, fmu]
    assert float(subprocess.check_output(command, cwd=tmp_path)) == 2.0


def test_the_same_model_gives_the_same_file_with_no_path_in_it(fmu, version, mixer, tmp_path):
    again = mixer.to_fmu(tmp_path / "mixer.fmu", version=version)
    assert again.binaries == (fmpy.platform_tuple,)
    assert fmpy.platform_tuple in repr(again)
    with zipfile.ZipFile(again) as archive:
        assert not any(b"pyident-export-" in archive.read(name) for name in archive.namelist())
    if sys.platform == "linux":
        assert again.path.read_bytes() == Path(fmu).read_bytes()


def test_an_implicit_step_exports(implicit, u, simulate_fmu, tmp_path):
    model = implicit("fast_newton")
    path = str(model.to_fmu(tmp_path / "root.fmu"))
    close(simulate_fmu(path, u[:, :1], 2.0)[1], model.response(u))


def test_a_system_with_no_input_exports(version, tmp_path):
    x, u = ca.SX.sym("x"), ca.SX.sym("u", 0)
    counter = ca.Function("step", [x, u], [x + 1, x]), ca.Function("start", [u], [ca.SX(5)])
    export = write_fmu(System(*counter, 1.0, (), (Port("k"),)), tmp_path / "2.fmu", version=version)
    assert validate_fmu(str(export)) == []
    assert list(fmpy.simulate_fmu(export, stop_time=3)["k"]) == [5, 6, 7, 8]


def test_without_a_compiler_it_holds_sources_and_says_so(
    mixer, version, tmp_path, monkeypatch, finds
):
    monkeypatch.setenv("PYIDENT_CC", "none")
    with finds("sources-only"):
        export = mixer.to_fmu(tmp_path / "mixer.fmu", version=version)
    assert export.binaries == ()
    assert fmpy.supported_platforms(export) == ["c-code"]
    assert validate_fmu(str(export)) == []


def test_a_failed_compile_shows_its_line_and_keeps_the_old_file(mixer, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "pyident.export.platforms.c_compiler", lambda: [*c_compiler(), "-Dcasadi_real=nothing"]
    )
    path = tmp_path / "mixer.fmu"
    path.write_text("old")
    with pytest.raises(InputError, match=r"error.*nothing"):
        mixer.to_fmu(path)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("mixer.fmu", "old")]


def test_bad_arguments_are_named(mixer, tmp_path):
    with pytest.raises(InputError, match="must be 2 or 3"):
        mixer.to_fmu(tmp_path / "m.fmu", version=1)
    with pytest.raises(InputError, match="is a folder"):
        mixer.to_fmu(tmp_path)
    assert not any(tmp_path.iterdir())
