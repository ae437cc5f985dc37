"""Files that are no FMU, or none for this machine, are refused at once and by name."""

import os
import re
import zipfile
from pathlib import Path

import pytest

from pyident import InputError, Plant
from pyident.engine.compiler import LIBRARY_SUFFIX, compile_library, suits_windows
from pyident.fmi import archive as archive_module
from pyident.fmi.worker.parent import stop_workers

XML = (Path(__file__).parent / "fmus" / "awkward.xml").read_text()


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"model/modelDescription.xml": XML}, "no modelDescription.xml"),
        ({"modelDescription.xml": XML[:300]}, "not well-formed"),
        ({"modelDescription.xml": "<html/>"}, "no FMI model description"),
        ({"modelDescription.xml": XML.replace('"2.0"', '"1.0"')}, "follows FMI 1.0"),
        ({"modelDescription.xml": XML.replace('valueReference="0"', "")}, "lacks 'valueRef"),
        ({"modelDescription.xml": XML, "binaries/win32/awkward.dll": ""}, "no binary.*for win32"),
        ({"modelDescription.xml": XML, "sources/awkward.c": ""}, "no binary.*--from-source"),
        ({"modelDescription.xml": XML, "../outside.txt": ""}, "'../outside.txt' points outside"),
        ({"modelDescription.xml": XML, "/outside.txt": ""}, "points outside"),
        ({"modelDescription.xml": XML, "a\\..\\..\\outside.txt": ""}, "points outside"),
        ({"modelDescription.xml": XML, "C:/outside.txt": ""}, "points outside"),
    ],
)
def test_a_bad_archive(tmp_path, members, message):
    with pytest.raises(InputError, match=message) as caught:
        Plant(zipped(tmp_path / "bad.fmu", members))
    assert "bad.fmu" in str(caught.value)
    assert [file.name for file in tmp_path.iterdir()] == ["bad.fmu"]


def test_a_member_that_is_a_link(tmp_path):
    link = zipfile.ZipInfo("resources/link")
    link.external_attr = 0o120777 << 16
    with pytest.raises(InputError, match="is a link"):
        Plant(zipped(tmp_path / "bad.fmu", {"modelDescription.xml": XML, link: ".."}))


def test_an_archive_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(archive_module, "MOST_UNPACKED_BYTES", 2**20)
    members = {"modelDescription.xml": XML, "resources/zeros": bytes(3 * 2**20)}
    with pytest.raises(InputError, match=r"unpacks to 3 MiB.*limit for an FMU is 1 MiB"):
        Plant(zipped(tmp_path / "big.fmu", members))


def test_what_is_no_archive(tmp_path):
    (tmp_path / "text.fmu").write_text("a download page")
    (tmp_path / "cut.fmu").write_bytes(Plant("CascadedTanks").archive.content[:5000])
    for source, message in [
        (tmp_path / "text.fmu", "not a zip archive"),
        (tmp_path / "cut.fmu", "cut off"),
        (tmp_path / "txt.fmu", "Did you mean 'text.fmu'"),
        (tmp_path, "is a folder"),
        ("CascadedTank", "Did you mean 'CascadedTanks'"),
        (3, "not int"),
    ]:
        with pytest.raises(InputError, match=message):
            Plant(source)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"timeout": 0}, "timeout must be a positive"),
        ({"interface": "ME"}, "Did you mean 'me'"),
        ({"model": "Tanks"}, "chooses a class in a .mo file"),
        ({"parameters": {"x1": 3}}, "initial value is x1_start"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        Plant("CascadedTanks", **settings)


@pytest.mark.cc
def test_a_binary_that_does_not_load(awkward, tmp_path, monkeypatch):
    vendor = f"libvendor{LIBRARY_SUFFIX}"
    (tmp_path / "needed.c").write_text("int licence(void) { return 1; }")
    (tmp_path / "needy.c").write_text("int licence(void); int use(void) { return licence(); }")
    compile_library([tmp_path / "needed.c"], tmp_path / vendor)
    flags = [f"-L{tmp_path}", "-Wl,--no-as-needed", "-lvendor"]
    needy = compile_library(
        [tmp_path / "needy.c"], tmp_path / f"needy{LIBRARY_SUFFIX}", flags=flags
    )
    folder = Path.cwd()
    for binary, message in [
        (needy.read_bytes(), f"needs the system library {vendor}"),
        ((tmp_path / vendor).read_bytes(), "lacks the function fmi2Instantiate"),
        (b"no machine code", "does not load"),
    ]:
        plant = Plant(awkward.archive.with_members({awkward.archive.library("cs"): binary}))
        with pytest.raises(InputError, match=message):
            plant.simulate(dt=1, samples=2)
    assert Path.cwd() == folder
    search = "PATH" if os.name == "nt" else "LD_LIBRARY_PATH"
    monkeypatch.setenv(search, str(tmp_path), prepend=os.pathsep)
    stop_workers()
    plant = Plant(awkward.archive.with_members({awkward.archive.library("cs"): needy.read_bytes()}))
    with pytest.raises(InputError, match="lacks the function"):  # so it has loaded
        plant.simulate(dt=1, samples=2)


def test_only_a_compiler_for_this_windows_is_taken():
    assert all(
        suits_windows(each, "AMD64") for each in ("x86_64-w64-mingw32", "x86_64-w64-windows-gnu")
    )
    others = "mingw32", "i686-w64-mingw32", "x86_64-pc-windows-msvc", "x86_64-pc-cygwin", ""
    assert not any(suits_windows(each, "AMD64") for each in others)


@pytest.mark.cc
def test_sources_that_do_not_compile(source_fmu):
    with pytest.raises(InputError, match="broken on purpose"):
        Plant(source_fmu("awkward", "#error broken on purpose\n"), from_source=True)


@pytest.mark.binary
def test_an_output_that_is_a_state_takes_a_start_value(tmp_path, finds):
    """OpenModelica keeps such a state under another name. The parameter stands in for it here."""
    archive = Plant("CascadedTanks").archive
    xml = archive.text("modelDescription.xml")
    renamed = r'name="_D_outputAlias_x1"\1initial="exact"'
    xml = re.sub(r'name="x1_start"(.*?)causality="parameter"', renamed, xml, flags=re.S)
    plant = Plant(archive.with_members({"modelDescription.xml": xml}), parameters={"x1": 2.5})
    with finds("values-not-compiled"):
        again = Plant(plant.to_fmu(tmp_path / "new.fmu"))
    expected = Plant(archive, parameters={"x1_start": 2.5}).simulate(dt=4, samples=9).y
    assert again.simulate(dt=4, samples=9).y == pytest.approx(expected)
