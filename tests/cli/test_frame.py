import io
import json
import os
import subprocess
import sys
import types
import warnings
from pathlib import Path

import numpy as np
import pytest

import pyident
from pyident.cli import COMMANDS, main
from pyident.cli.answer import Answer, table
from pyident.cli.options import assignments, check_outputs, parse_range


@pytest.fixture
def plug(monkeypatch):
    """Make a function the command `pyident try`."""

    def install(function):
        module = types.SimpleNamespace(command=function)
        monkeypatch.setitem(sys.modules, "pyident.cli.trial", module)
        monkeypatch.setitem(COMMANDS, "try", "trial")

    return install


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_json_is_all_of_stdout_with_null_for_what_is_not_finite(cli, plug):
    def command():
        print("chatter from a plug-in")
        warnings.warn("mind this", pyident.PyidentWarning, stacklevel=1)
        warnings.warn("overflow in exp", RuntimeWarning, stacklevel=1)
        data = {"a": np.array([1.0, np.nan]), "b": {"c": np.float32("inf")}, "file": Path("m")}
        return Answer(data, "text", warnings=["and this"])

    plug(command)
    run = cli("try", "--json")
    assert run.status == 0
    assert run.json == {
        "a": [1.0, None],
        "b": {"c": None},
        "file": "m",
        "warnings": ["and this", "mind this"],
        "findings": [
            {"code": "other", "severity": "warning", "subject": "", "message": text}
            for text in ("and this", "mind this")
        ],
    }
    assert cli("--json", "try").json == run.json
    run = cli("try")
    assert run.out == "text\n"
    assert "Warning: mind this" in run.err


def test_what_a_c_library_prints_stays_out_of_the_json():
    run = python(
        "import ctypes, os, sys, types\n"
        "from pyident.cli import COMMANDS, main\n"
        "from pyident.cli.answer import Answer\n"
        "def command():\n"
        "    ctypes.CDLL('ucrtbase' if os.name == 'nt' else None).puts(b'noise')\n"
        "    return Answer({'x': 1})\n"
        "sys.modules['pyident.cli.trial'] = types.SimpleNamespace(command=command)\n"
        "COMMANDS['try'] = 'trial'\n"
        "main(['try', '--json'])"
    )
    assert json.loads(run.stdout)["x"] == 1
    assert "noise" in run.stderr


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (pyident.InputError("no [bold]PV[/bold]"), 2, "no [bold]PV[/bold]"),
        (pyident.RunError("diverged"), 1, "diverged"),
        (PermissionError(13, "Permission denied", "m.json"), 2, "m.json: Permission denied"),
        (KeyboardInterrupt(), 130, "Interrupted"),
        (ZeroDivisionError("oops"), 1, "PYIDENT_DEBUG=1"),
    ],
)
def test_an_error_is_one_message_and_a_status(plug, capsys, monkeypatch, error, status, message):
    def command():
        raise error

    monkeypatch.delenv("PYIDENT_DEBUG", raising=False)
    plug(command)
    assert main(["try"]) == status
    out, err = capsys.readouterr()
    assert not out
    assert message in err
    assert "Traceback" not in err
    assert main(["try", "--json"]) == status
    assert message in json.loads(capsys.readouterr().out)["error"]


def test_a_failure_still_shows_the_answer(cli, plug):
    plug(lambda: Answer({"fit": 12}, "fit 12", failure="Below the threshold."))
    run = cli("try")
    assert (run.status, run.out) == (1, "fit 12\n")
    assert cli("try", "--json").json == {
        "fit": 12,
        "warnings": [],
        "findings": [],
        "error": "Below the threshold.",
    }


def test_usage_errors_are_bad_input(cli):
    assert "Did you mean 'tune'" in cli("tnue").err
    for arguments in (["tnue"], ["tune"], ["tune", "m.json", "--ms", "high"], ["--nothing"]):
        run = cli(*arguments, "--json")
        assert run.status == 2
        assert run.json["error"]


def test_signs_that_a_stream_lacks_are_spelt_out(plug, monkeypatch):
    plug(lambda: Answer(text="Ms ≤ 2π·x₁ ± −3 °C, 温"))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    main(["try"])
    assert sys.stdout.buffer.getvalue().decode("cp1252").strip() == r"Ms <= 2pi·x1 ± -3 °C, \u6e29"


def test_a_reader_that_has_gone_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "pyident", "--version"]
    run = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, b"")


def test_names_cannot_steer_the_terminal(cli, plug):
    plug(lambda: Answer(text=table(["tag", "n"], [["\x1b[2Ja\nb", 10], ["c", 2.5]])))
    assert cli("try").out.splitlines() == ["tag        n", "?[2Ja b   10", "c        2.5"]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_and_json(cli, name):
    run = cli(name, "--help")
    assert run.status == 0
    assert "--json" in run.out
    assert name in cli().out


def test_help_imports_nothing_heavy():
    run = python("import sys, pyident.cli; pyident.cli.main(['--help']); print(*sys.modules)")
    assert not {"numpy", "casadi", "pandas", "matplotlib", "scipy"} & set(run.stdout.split())


def test_the_package_runs_as_a_module():
    run = subprocess.run([sys.executable, "-m", "pyident", "--version"], capture_output=True)
    assert run.stdout.decode().strip() == f"pyident {pyident.__version__}"


def test_outputs_are_checked_before_the_work(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("1")
    check_outputs(tmp_path / "new" / "m.json", None, sources=[log])
    assert not (tmp_path / "new").exists()
    for paths, message in [
        ([tmp_path], "is a folder"),
        ([log / "m.json"], "is not a folder"),
        ([tmp_path / "." / "log.csv"], "also read"),
        ([tmp_path / "a", tmp_path / "a"], "two outputs"),
    ]:
        with pytest.raises(pyident.InputError, match=message):
            check_outputs(*paths, sources=[log])


def test_option_values():
    assert assignments(["gain[PV,OP]=2", " b = -1 "], "--fix") == {"gain[PV,OP]": "2", "b": "-1"}
    assert parse_range("-3:", "--bound") == (-3, np.inf)
    for bad in (["gain"], ["=2"], ["a=1", "a=2"]):
        with pytest.raises(pyident.InputError, match="--fix"):
            assignments(bad, "--fix")
    for bad in ("3", "3:1", "a:b", "nan:1"):
        with pytest.raises(pyident.InputError, match="--bound"):
            parse_range(bad, "--bound")
