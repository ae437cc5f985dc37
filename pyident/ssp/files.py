"""The files of a system, in an archive or a folder. No reference leads out of either."""

import posixpath
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.names import unknown
from pyident.fmi import archive
from pyident.fmi.archive import Archive, Zip, limited_bytes

SUFFIXES = (".ssp", ".ssd")
DEFAULT_SSD = "SystemStructure.ssd"


def is_system(source: object) -> bool:
    """Whether it names an .ssp or .ssd file, perhaps with #VARIANT after it."""
    return isinstance(source, str | Path) and split_variant(source)[0].suffix.lower() in SUFFIXES


def split_variant(source: PathLike) -> tuple[Path, str | None]:
    head, mark, variant = str(source).rpartition("#")
    if mark and Path(head).suffix.lower() in SUFFIXES and not Path(source).is_file():
        return Path(head).expanduser(), variant
    return Path(source).expanduser(), None


@dataclass
class Budget:
    """Archives inside archives share the limit of one."""

    used: int = 0

    def spend(self, size: int, label: str) -> None:
        self.used += size
        if self.used > archive.MOST_UNPACKED_BYTES:
            limit = archive.MOST_UNPACKED_BYTES >> 20
            raise InputError(f"With {label}, the system unpacks past its limit of {limit:,} MiB.")


@dataclass(eq=False)
class Package:
    """A tree of files. `used` keeps each one that has been read."""

    tree: Zip | Path
    label: str
    budget: Budget = field(default_factory=Budget)
    used: dict[str, bytes] = field(default_factory=dict)
    _inner: dict[str, "Package"] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        if isinstance(self.tree, Zip):
            return self.tree.names
        near = [*self.tree.glob("*.*"), *self.tree.glob("resources/*.*")]
        return sorted(each.relative_to(self.tree).as_posix() for each in near)

    def read(self, name: str) -> bytes:
        if name not in self.used:
            content = self._content(name)
            if content is None:
                raise unknown("file", name, self.names, self.label)
            self.used[name] = content
        return self.used[name]

    def inner(self, name: str, noun: str) -> "Package":
        """An FMU or an SSP in it."""
        if name not in self._inner:
            label, content = posixpath.basename(name), self.read(name)
            tree = Archive(content, label) if noun == "FMU" else Zip(content, label, noun)
            self.budget.spend(tree.unpacked_bytes, label)
            self._inner[name] = Package(tree, label, self.budget)
        return self._inner[name]

    def _content(self, name: str) -> bytes | None:
        if isinstance(self.tree, Zip):
            return self.tree.read(name)
        try:
            path = (self.tree / name).resolve()
            is_file = path.is_file()
        except (OSError, RuntimeError, ValueError):  # an impossible name, or links in a circle
            return None
        if not path.is_relative_to(self.tree):
            raise InputError(f"{name} is a link that leads out of {self.label}.")
        if not is_file:
            return None
        self.budget.spend(path.stat().st_size, name)
        return limited_bytes(path)


@dataclass(frozen=True)
class Place:
    """One file of a package. With no name, it is the package's top folder."""

    package: Package
    name: str = ""

    @classmethod
    def of(cls, path: Path) -> "Place":
        """An .ssd in its folder, or the top of an .ssp."""
        if not path.is_file():
            near = sorted(each.name for each in path.parent.glob("*.ss[pd]"))
            raise unknown("file", path.name, near, str(path.parent.absolute()))
        if path.suffix.lower() == ".ssd":
            path = path.resolve()
            return cls(Package(path.parent, f"the folder of {path.name}"), path.name)
        tree = Zip(limited_bytes(path), path.name, "SSP")
        return cls(Package(tree, path.name, Budget(tree.unpacked_bytes)))

    def read(self) -> bytes:
        return self.package.read(self.name)

    def follow(self, uri: str) -> tuple["Place", str]:
        """The file that a reference from this one names, and the reference's fragment."""
        try:
            parts = urlsplit(uri.replace("\\", "/"))
        except ValueError:
            raise InputError(f"{uri!r} is no valid reference to a file.") from None
        path = unquote(parts.path).replace("\\", "/")
        name = posixpath.normpath(posixpath.join(posixpath.dirname(self.name), path))
        is_absolute = parts.scheme or parts.netloc or path.startswith("/") or ":" in path
        if is_absolute or name.split("/")[0] == "..":
            raise InputError(
                f"{uri!r} points outside {self.package.label}. Put that file inside, and refer to "
                "it by a relative path."
            )
        return Place(self.package, name) if path else self, unquote(parts.fragment)
