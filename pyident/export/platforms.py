"""The platforms for which an FMU can hold binaries, and how each is built and filed."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import fmpy

from pyident._support.names import unknown
from pyident.engine.compiler import INSTALL_CC, CompileError, c_compiler, compile_library, zig

HOST: str = fmpy.platform_tuple
# The standard's C headers, which source FMUs leave out.
HEADERS = Path(fmpy.__file__).with_name("c-code")

# By FMI 3's name. The oldest glibc that matters keeps the Linux binaries portable.
_ZIG_TARGETS = {
    "x86_64-windows": "x86_64-windows-gnu",
    "x86_64-darwin": "x86_64-macos",
    "aarch64-darwin": "aarch64-macos",
    "x86_64-linux": "x86_64-linux-gnu.2.17",
    "aarch64-linux": "aarch64-linux-gnu.2.17",
}
_NAMES = {
    "windows": ("x86_64-windows",),
    "macos": ("x86_64-darwin", "aarch64-darwin"),
    "linux": ("x86_64-linux",),
    "linux-arm": ("aarch64-linux",),
    "all": tuple(_ZIG_TARGETS),
    **{platform: (platform,) for platform in _ZIG_TARGETS},
}
_OTHER_SPELLINGS = {
    "win64": "windows",
    "darwin64": "macos",
    "darwin": "macos",
    "linux64": "linux",
    "linux-arm64": "linux-arm",
    "linux-aarch64": "linux-arm",
    **{target.removesuffix(".2.17"): platform for platform, target in _ZIG_TARGETS.items()},
}
_SUFFIXES = {"windows": ".dll", "darwin": ".dylib", "linux": ".so"}
_FMI2_FOLDERS = {
    "x86_64-windows": "win64",
    "x86_64-darwin": "darwin64",
    "aarch64-darwin": "darwin64",
    "x86_64-linux": "linux64",
}
FMI2_PLATFORMS = {folder: platform for platform, folder in reversed(_FMI2_FOLDERS.items())}
# Without fused multiply-adds every processor rounds alike. On a long step, -O2 takes four times
# as long to compile.
_FLAGS = ("-std=c99", "-O1", "-ffp-contract=off", "-fvisibility=hidden", "-s", "-DDISABLE_PREFIX")
_MACH_O_ALIGNMENT = 14


def compilers(names: str | Iterable[str] | None) -> dict[str, list[str]]:
    """The command that builds for each platform: this one if it can, then the named ones."""
    native, cross = c_compiler(), zig()
    commands = {HOST: native} if native else {}
    for name in [names] if isinstance(names, str) else names or ():
        spelt = str(name).lower()
        platforms = _NAMES.get(_OTHER_SPELLINGS.get(spelt, spelt))
        if platforms is None:
            raise unknown("platform", name, _NAMES)
        for platform in platforms:
            if cross:
                commands[platform] = [*cross, "-target", _ZIG_TARGETS[platform]]
            elif platform not in commands:
                raise CompileError(
                    f"A binary for {name} needs the cross-compiler. Install it with: {INSTALL_CC}"
                )
    return commands


def build(sources: Sequence[Path], identifier: str, platform: str, command: list[str]) -> bytes:
    """One platform's shared library, made beside its sources with the standard's headers."""
    library = sources[0].with_name(_file(identifier, platform))
    compile_library(sources, library, flags=[*_FLAGS, f"-I{HEADERS}"], compiler=command)
    return library.read_bytes()


def filed(libraries: Mapping[str, bytes], identifier: str, version: int) -> dict[str, bytes]:
    """The libraries by their path in an FMU, where importers of that version look for them."""
    paths: dict[str, list[bytes]] = {}
    for platform, library in libraries.items():
        folders = [_FMI2_FOLDERS.get(platform, platform) if version == 2 else platform]
        if version == 2 and platform == "aarch64-darwin":  # newer importers look only there
            folders.append(platform)
        if platform == HOST and platform not in _FMI2_FOLDERS:
            # FMI 2 has no name for this machine, so its importers use that of another.
            taken = any(_FMI2_FOLDERS.get(other) == fmpy.platform for other in libraries)
            folders += [] if taken else [fmpy.platform]
        for folder in folders:
            paths.setdefault(f"binaries/{folder}/{_file(identifier, platform)}", []).append(library)
    return {path: _universal(parts) if parts[1:] else parts[0] for path, parts in paths.items()}


def _file(identifier: str, platform: str) -> str:
    return identifier + _SUFFIXES[platform.partition("-")[2]]


def _universal(libraries: Sequence[bytes]) -> bytes:
    """One macOS library for several processors, since FMI 2 has a single folder for them all."""
    page = 2**_MACH_O_ALIGNMENT
    header, body = struct.pack(">II", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        body += bytes(-len(body) % page)
        processor = struct.unpack_from("<II", library, 4)
        place = page + len(body), len(library), _MACH_O_ALIGNMENT
        header += struct.pack(">5I", *processor, *place)
        body += library
    return header.ljust(page, b"\0") + body
