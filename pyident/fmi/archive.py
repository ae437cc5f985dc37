"""An FMU as a file: its bytes, checked before anything is unpacked. Reading it runs no code."""

import hashlib
import io
import json
import platform
import sys
import weakref
import zipfile
import zlib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from pyident._support.errors import InputError
from pyident._support.files import PathLike, write_bytes, zipped
from pyident.fmi.description import Description, read_description

EXTRA = "extra/org.pyident/"
FLAT_TEXT = EXTRA + "model.bmo"
MANIFEST = EXTRA + "manifest.json"
START_VALUES = EXTRA + "start_values.json"
FORMAT_VERSION = 1

MOST_UNPACKED_BYTES = 2**30
MOST_MEMBERS = 50_000
MOST_TEXT_BYTES = 2**28
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError)

# Archives by hash, so that one which arrives again and again is checked and parsed once.
_alive: "weakref.WeakValueDictionary[tuple[str, str], Archive]" = weakref.WeakValueDictionary()


class Zip:
    """An archive within the limits, whose members stay inside it. Messages call it `label`."""

    def __init__(self, content: bytes, label: str, noun: str) -> None:
        self.content, self.label, self.noun = bytes(content), label, noun
        self._folders: list[str] = []
        self._members = self._checked_members()

    @property
    def unpacked_bytes(self) -> int:
        return sum(member.file_size for member in self._members.values())

    @property
    def names(self) -> list[str]:
        return list(self._members)

    def read(self, name: str, most_bytes: int = MOST_UNPACKED_BYTES) -> bytes | None:
        """A member's bytes, or None if there is no such member."""
        member = self._members.get(name)
        if member is None:
            return None
        if member.file_size > most_bytes:
            raise InputError(f"{name} in {self.label} unpacks past {most_bytes >> 20} MiB.")
        try:
            with self._zip.open(member) as stream:
                # With a size, zipfile inflates no more than was declared.
                return stream.read(member.file_size + 1)
        except _ZIP_FAULTS as error:
            raise InputError(f"Cannot unpack {name} of {self.label}: {error}.") from error

    def _checked_members(self) -> dict[str, zipfile.ZipInfo]:
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(self.content))
        except _ZIP_FAULTS as error:
            raise InputError(
                f"{self.label} is not a zip archive, so it is no {self.noun}, or it is cut off. "
                "Export or download it again."
            ) from error
        members = self._zip.infolist()
        size = sum(member.file_size for member in members)
        if size > MOST_UNPACKED_BYTES or len(members) > MOST_MEMBERS:
            raise InputError(
                f"{self.label} unpacks to {size >> 20:,} MiB in {len(members):,} files; the limit "
                f"for an {self.noun} is {MOST_UNPACKED_BYTES >> 20:,} MiB in "
                f"{MOST_MEMBERS:,} files."
            )
        checked = {}
        for member in members:
            path = PurePosixPath(member.filename.replace("\\", "/"))
            link = member.external_attr >> 28 == 0o12
            if link or path.is_absolute() or any(p == ".." or p[1:2] == ":" for p in path.parts):
                raise InputError(
                    f"{self.label} is refused: its member {member.filename!r} "
                    f"{'is a link, and may point' if link else 'points'} outside the archive."
                )
            if member.filename.endswith(("/", "\\")):
                self._folders.append(str(path))
            else:
                checked[str(path)] = member
        return checked


class Archive(Zip):
    """The bytes of an FMU."""

    def __init__(self, content: bytes, label: str = "the FMU") -> None:
        super().__init__(content, label, "FMU")
        self.sha256 = hashlib.sha256(self.content).hexdigest()
        xml = self.read("modelDescription.xml", MOST_TEXT_BYTES)
        if xml is None:
            raise InputError(
                f"{label} has no modelDescription.xml at its top level, so it is no FMU. "
                "If you zipped a folder, zip its contents instead."
            )
        self.description: Description = read_description(xml, label)
        # What runs have found out about this FMU, such as whether a step is small enough.
        self.learned: dict[Any, Any] = {}
        _alive.setdefault(self.key, self)

    @classmethod
    def from_file(cls, path: PathLike) -> "Archive":
        return cls(limited_bytes(path), Path(path).name)

    @property
    def key(self) -> tuple[str, str]:
        return self.sha256, self.label

    def text(self, name: str) -> str | None:
        content = self.read(name, MOST_TEXT_BYTES)
        return None if content is None else content.decode("utf-8", errors="replace")

    @property
    def flat_text(self) -> str | None:
        """The model's equations as Base Modelica, if pyident built the FMU."""
        return self.text(FLAT_TEXT)

    @cached_property
    def manifest(self) -> dict[str, Any] | None:
        """What it was built from, if pyident built the FMU."""
        return self.document(MANIFEST)

    def document(self, name: str) -> dict[str, Any] | None:
        """One of pyident's own versioned JSON members."""
        text = self.text(name)
        if text is None:
            return None
        try:
            document = json.loads(text)
            newer = document["version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{name} in {self.label} is damaged. Build it again.") from error
        if newer:
            raise InputError(f"A newer pyident wrote {name} in {self.label}. Upgrade to open it.")
        return document

    @property
    def platforms(self) -> list[str]:
        """The platforms that it holds binaries for, as the FMU names them."""
        parts = (name.split("/") for name in self._members)
        return sorted({each[1] for each in parts if len(each) > 2 and each[0] == "binaries"})

    def library(self, kind: str) -> str | None:
        """The member that runs the interface "cs" or "me" on this platform, if there is one."""
        interface = self.description.interfaces.get(kind)
        names = library_names(interface.identifier) if interface else []
        return next((name for name in names if name in self._members), None)

    def with_members(self, changes: Mapping[str, bytes | str | None]) -> "Archive":
        """A copy with members added or replaced; None removes one."""
        kept = {name: self.read(name) for name in self._members.keys() - changes.keys()}
        members = {name: each for name, each in {**kept, **changes}.items() if each is not None}
        return Archive(zipped(members, set(filter(self._executable, members))), self.label)

    def unpack(self, folder: Path) -> None:
        """Empty folders too. Some FMUs need `resources`, though their archive has lost it."""
        for name in [*self._members, *self._folders, "resources"]:
            target = folder / name
            try:
                if name not in self._members:
                    target.mkdir(parents=True, exist_ok=True)
                    continue
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(self.read(name) or b"")
                if self._executable(name):
                    target.chmod(0o755)
            except OSError as error:
                raise InputError(
                    f"Cannot unpack {name} of {self.label}: {error.strerror or error}."
                ) from error

    def write(self, path: PathLike) -> Path:
        return write_bytes(path, self.content)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.key, self.content)

    def _executable(self, name: str) -> bool:
        member = self._members.get(name)
        return name.startswith("binaries/") or bool(member and member.external_attr >> 16 & 0o100)


def limited_bytes(path: PathLike) -> bytes:
    try:
        if Path(path).stat().st_size > MOST_UNPACKED_BYTES:
            raise InputError(f"{path} is larger than 1 GiB, the limit for an FMU or an SSP.")
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def _restore(key: tuple[str, str], content: bytes) -> Archive:
    return _alive.get(key) or Archive(content, key[1])


def this_platform() -> str:
    """This machine, as FMI 3 spells it."""
    machine = platform.machine().lower()
    processor = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    return f"{processor}-{'windows' if sys.platform == 'win32' else sys.platform}"


def library_names(identifier: str) -> list[str]:
    """Where an FMU may keep its library for this machine: FMI 3's folder, then FMI 2's."""
    suffix = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
    folders = [this_platform()]
    folders += {
        "x86_64-linux": ["linux64"],
        "x86_64-windows": ["win64"],
        "x86_64-darwin": ["darwin64"],
        "aarch64-darwin": ["darwin64"],
    }.get(this_platform(), [])
    return [f"binaries/{folder}/{identifier}{suffix}" for folder in folders]
