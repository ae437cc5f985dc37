"""The one log inside a zip, gzip, bzip2, xz or tar file."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any, BinaryIO

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident.data.readers import limits

_CHUNK = 1 << 22
_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\.[^/.]|~\$|thumbs\.db$|desktop\.ini$)", re.IGNORECASE)
_NO_LOG = re.compile(
    r"(^|/)(read ?me|licen[cs]e)[^/]*$|\.(columns|md|pdf|docx?|html?|json|xml|png|jpe?g|svg|py|m)$",
    re.IGNORECASE,
)
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError)


def unpacked(file: BinaryIO, where: str, member: str = "") -> tuple[BinaryIO, str]:
    """The log and what to call it. A file that is no archive comes back as it is.

    `member` chooses among several logs.
    """
    try:
        start = _start(file)
        for magic, opener in _STREAMS.items():
            if re.match(magic, start):
                file = _decompressed(file, opener, where)
                start = _start(file)
                break
        if start[257:263] in (b"ustar\0", b"ustar "):
            with tarfile.open(fileobj=file, mode="r:") as tar:
                sizes = {each.name: each.size for each in tar if each.isfile()}
                name = _chosen(sizes, where, member)
                return _loaded(tar.extractfile(name)), f"{where}/{name}"
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(file) as archive:
                sizes = {e.filename: e.file_size for e in archive.infolist() if not e.is_dir()}
                if not _is_document(sizes):
                    name = _chosen(sizes, where, member)
                    if archive.getinfo(name).flag_bits & 1:
                        raise InputError(f"{where} has a password; unpack it first.")
                    return _loaded(archive.open(name)), f"{where}/{name}"
    except NotImplementedError as error:
        raise InputError(f"{where} is packed in an unusual way; unpack it first.") from error
    except _DAMAGE as error:
        raise InputError(f"{where} is cut off or damaged ({error}); save it again.") from error
    if member:
        raise InputError(f"{where} is no archive of several files, so it holds no {member}.")
    return file, where


def _start(file: BinaryIO) -> bytes:
    file.seek(0)
    start = file.read(512)
    file.seek(0)
    return start


def _is_document(sizes: dict[str, int]) -> bool:
    """A workbook is a zip file too."""
    return any(
        n.endswith("workbook.xml") or n in ("mimetype", "[Content_Types].xml") for n in sizes
    )


def _decompressed(file: BinaryIO, opener: Callable[..., Any], where: str) -> BinaryIO:
    """Its size is known only at the end, so it is counted first, before any of it is kept."""
    size = 0
    with opener(file) as stream:
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            if size > limits.UNPACKED_BYTES:
                raise _too_large(where)
    file.seek(0)
    return _loaded(opener(file))


def _loaded(stream: IO[bytes] | None) -> BinaryIO:
    assert stream is not None
    content = io.BytesIO()
    with stream:
        while chunk := stream.read(_CHUNK):
            content.write(chunk)
    return content


def _chosen(sizes: dict[str, int], where: str, member: str) -> str:
    visible = [name for name in sizes if not _HIDDEN.search(name)]
    logs = [name for name in visible if not _NO_LOG.search(name)] or visible
    if member:
        named = [name for name in sizes if PurePosixPath(name) == PurePosixPath(member)]
        if not named:
            raise unknown("file", member, logs, where)
        logs = named[:1]
    if not logs:
        raise InputError(f"{where} is an archive with no file in it.")
    if len(logs) > 1:
        raise InputError(
            f"{where} holds {len(logs)} files: {listed(logs)}. Name one, as in {where}/{logs[0]}."
        )
    if sizes[logs[0]] > limits.UNPACKED_BYTES:
        raise _too_large(where)
    return logs[0]


def _too_large(where: str) -> InputError:
    return InputError(
        f"{where} unpacks to more than the limit of {limits.UNPACKED_BYTES:,} bytes; if that is "
        "right, unpack it first."
    )
