"""Where pyident keeps its files, and how it writes the user's."""

import io
import os
import uuid
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from pyident._support.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a scratch path that replaces `path` only once the block has ended well."""
    target = Path(path)
    if target.exists() and not (target.is_file() or target.is_dir()):
        yield target  # a device or a pipe must be written to, not replaced
        return
    target = target.resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    except UnicodeEncodeError as error:
        around = error.object[max(error.start - 20, 0) : error.end + 20]
        raise InputError(f"Cannot write {path}: {around!a} is not valid Unicode.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> Path:
    """Write a UTF-8 file whole, or not at all."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
    return Path(path)


def zipped(members: Mapping[str, bytes | str], executable: Container[str] = ()) -> bytes:
    """A zip archive. Its members carry no date, so that equal contents give equal bytes."""
    import zipfile

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in sorted(members):
            member = zipfile.ZipInfo(name)
            member.external_attr = (0o100755 if name in executable else 0o100644) << 16
            archive.writestr(member, members[name], zipfile.ZIP_DEFLATED, 9)
    return buffer.getvalue()


def write_bytes(path: PathLike, content: bytes) -> Path:
    """Write a file whole, or not at all."""
    with atomic(path) as scratch:
        scratch.write_bytes(content)
    return Path(path)


def shipped(folder: str) -> Path:
    """`fmus`, `models_modelica` or `scenarios`: inside the wheel, or beside a checkout."""
    package = Path(__file__).parents[1]
    inside = package / "_shipped" / folder
    return inside if inside.is_dir() else package.parent / folder


def cache_folder() -> Path:
    """The per-user cache. It may be missing or read-only; PYIDENT_CACHE moves it."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("PYIDENT_CACHE") or user_cache_path("pyident", appauthor=False))
