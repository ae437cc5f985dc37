import struct
import zipfile

import fmpy
import pytest

from pyident import InputError
from pyident.engine.compiler import zig
from pyident.export import platforms


@pytest.fixture
def both_compilers(monkeypatch):
    monkeypatch.setattr(platforms, "HOST", "x86_64-linux")
    monkeypatch.setattr(platforms, "c_compiler", lambda: ["cc"])
    monkeypatch.setattr(platforms, "zig", lambda: ["zig"])


def test_names_add_to_this_machines_binary(both_compilers):
    assert platforms.compilers(()) == {"x86_64-linux": ["cc"]}
    assert platforms.compilers("Win64") == {
        "x86_64-linux": ["cc"],
        "x86_64-windows": ["zig", "-target", "x86_64-windows-gnu"],
    }
    named = platforms.compilers(["windows", "macos", "linux", "linux-arm"])
    assert platforms.compilers("all") == named
    assert len(named) == 5


def test_a_misspelt_platform_gets_the_nearest(both_compilers):
    with pytest.raises(InputError, match="Did you mean 'windows'"):
        platforms.compilers(["widnows"])


def test_the_missing_extra_is_named(both_compilers, monkeypatch, mixer, tmp_path):
    monkeypatch.setattr(platforms, "zig", lambda: None)
    assert platforms.compilers("linux") == {"x86_64-linux": ["cc"]}
    with pytest.raises(InputError, match=r'windows needs.*pip install "pyident-fmu\[cc\]"'):
        mixer.to_fmu(tmp_path / "m.fmu", platforms=["windows"])
    assert not any(tmp_path.iterdir())


def test_each_version_has_its_own_folders(both_compilers):
    libraries = {"x86_64-windows": b"w", "x86_64-linux": b"l", "aarch64-linux": b"a"}
    assert platforms.filed(libraries, "m", 2) == {
        "binaries/win64/m.dll": b"w",
        "binaries/linux64/m.so": b"l",
        "binaries/aarch64-linux/m.so": b"a",
    }
    assert set(platforms.filed({"aarch64-darwin": b"a"}, "m", 2)) == {
        "binaries/darwin64/m.dylib",
        "binaries/aarch64-darwin/m.dylib",
    }
    assert "binaries/x86_64-windows/m.dll" in platforms.filed(libraries, "m", 3)


def test_an_arm_machine_finds_its_own_fmi_2_binary(monkeypatch):
    monkeypatch.setattr(platforms, "HOST", "aarch64-linux")
    monkeypatch.setattr(fmpy, "platform", "linux64")
    assert platforms.filed({"aarch64-linux": b"a"}, "m", 2)["binaries/linux64/m.so"] == b"a"


@pytest.mark.skipif(not zig(), reason="needs the cc extra")
def test_fmi_2_holds_one_universal_library_for_macos(mixer, tmp_path):
    export = mixer.to_fmu(tmp_path / "mixer.fmu", platforms="macos")
    assert {"x86_64-darwin", "aarch64-darwin"} <= set(export.binaries)
    with zipfile.ZipFile(export) as archive:
        library = archive.read("binaries/darwin64/mixer.dylib")
        assert b"aarch64-darwin" in archive.read("documentation/index.html")
    assert struct.unpack_from(">II", library) == (0xCAFEBABE, 2)
    slices = list(struct.iter_unpack(">5I", library[8:48]))
    assert {each[0] for each in slices} == {0x01000007, 0x0100000C}  # x86-64 and Arm
    for processor, _, offset, size, alignment in slices:
        assert offset % 2**alignment == 0
        assert struct.unpack_from("<II", library, offset) == (0xFEEDFACF, processor)
        assert b"DoStep" in library[offset : offset + size]
