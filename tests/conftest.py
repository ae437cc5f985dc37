import os
import platform
import re
import shutil
import signal
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from pyident import Plant, PyidentWarning
from pyident.engine.compiler import c_compiler

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.setdefault("PYIDENT_PROGRESS", "0")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell starts background jobs with Ctrl-C ignored, and the tests of Ctrl-C need it.
signal.signal(signal.SIGINT, signal.default_int_handler)

SOURCES = Path(__file__).parent / "fmi" / "fmus"
# In the order of the enumeration in awkward.c.
FAULTS = ["none", "hang", "crash", "nan", "discard", "refuse", "diverge", "end", "exit", "leak"]
X86_LINUX = sys.platform == "linux" and platform.machine() == "x86_64"
NEEDS = {
    "omc": (shutil.which("omc"), "needs OpenModelica's omc on the PATH"),
    "cc": (c_compiler(), "needs a C compiler"),
    "binary": (X86_LINUX, "needs Linux on x86-64, which the shipped binaries are for"),
}


def pytest_runtest_setup(item):
    for marker, (present, reason) in NEEDS.items():
        if item.get_closest_marker(marker) and not present:
            pytest.skip(reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """With PYIDENT_NO_SKIPS=1 a skip fails, unless this platform cannot have what is missing."""
    report = yield
    excused = not X86_LINUX and any(map(item.get_closest_marker, ("omc", "binary")))
    if report.skipped and os.environ.get("PYIDENT_NO_SKIPS") == "1" and not excused:
        report.outcome = "failed"
        report.longrepr = f"Skipped, which this run forbids: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYIDENT_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def finds():
    """`with finds("code"):` expects a warning whose finding has that code, and lists those."""

    @contextmanager
    def expecting(code):
        found = []
        with pytest.warns(PyidentWarning) as caught:
            yield found
        findings = [getattr(each.message, "finding", None) for each in caught]
        found += [each for each in findings if getattr(each, "code", None) == code]
        assert found, f"no {code} among {findings}"

    return expecting


@pytest.fixture(scope="session")
def real_data():
    """The folder of public benchmarks and logs, which are not part of this repository."""
    folder = Path(os.environ.get("PYIDENT_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("needs the public benchmark data; point PYIDENT_DATA at its folder")
    return folder


@pytest.fixture(scope="session")
def dask_cluster():
    """Two worker processes on this machine's loopback interface. A dead one is replaced."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs="CRITICAL",
    ) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def source_fmu(tmp_path_factory):
    """`source_fmu("awkward")` is the path of an FMU that holds C sources and no binary."""

    def make(name, header=""):
        path = tmp_path_factory.mktemp("fmu") / f"{name}.fmu"
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(SOURCES / f"{name}.xml", "modelDescription.xml")
            archive.writestr(f"sources/{name}.c", header + (SOURCES / f"{name}.c").read_text())
        return path

    return make


@pytest.fixture(scope="session")
def awkward(source_fmu):
    return Plant(source_fmu("awkward"), from_source=True)


@pytest.fixture(scope="session")
def linear(source_fmu):
    """`linear(A, B, C, D, x0)` is that system, with the ports u1, u2, y1 and y2.

    `edits` replace text in its model description, and `only` leaves it one interface.
    """
    built = Plant(source_fmu("linear"), from_source=True).archive

    def make(*matrices, x0=(), edits=(), only=None, archive=built, parameters=(), **settings):
        values = {f"x{i}": value for i, value in enumerate(x0, 1)} | dict(parameters)
        for letter, matrix in zip("abcd", matrices, strict=False):
            for (i, j), value in np.ndenumerate(np.atleast_2d(matrix)):
                values[f"{letter}{i + 1}{j + 1}"] = value
        xml = archive.text("modelDescription.xml")
        for i in (1, 2):
            passing = " ".join(str(j) for j in (1, 2) if values.get(f"d{i}{j}"))
            xml = xml.replace(f'"{i + 2}" dependencies=""', f'"{i + 2}" dependencies="{passing}"')
        if only:
            xml = re.sub(f"<{'ModelExchange' if only == 'cs' else 'CoSimulation'} .*", "", xml)
        for old, new in dict(edits).items():
            assert old in xml
            xml = xml.replace(old, new)
        archive = archive.with_members({"modelDescription.xml": xml})
        archive.learned["validation"] = None
        return Plant(archive, parameters=values, **settings)

    return make


@pytest.fixture(scope="session")
def fault():
    """`fault("crash", at=2)` gives the parameters that make the awkward FMU do so."""
    return lambda name, at=0.0: {"fault": FAULTS.index(name), "at": at}


@pytest.fixture(scope="session")
def redescribed():
    """A plant with one stretch of its model description replaced."""

    def change(plant, old, new, **settings):
        xml = plant.archive.text("modelDescription.xml")
        assert old in xml
        members = {"modelDescription.xml": xml.replace(old, new)}
        return Plant(plant.archive.with_members(members), **settings)

    return change
