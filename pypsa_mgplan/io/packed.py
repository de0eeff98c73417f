"""Files that were downloaded gzipped or zipped."""

import gzip
import io
import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.limits import Limit, require_unpacked_size

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_CHUNK_BYTES = 2**22
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error, EOFError, OSError, RuntimeError, ValueError)
# A weather file comes with reports on it as text, and a meter's XML with a style sheet.
_MEMBER_SUFFIXES = ((".epw",), (".csv", ".tsv", ".xml", ".xlsx", ".xls", ".ods"), (".txt",))


@contextmanager
def unpacking(path: Path) -> Iterator[None]:
    """Turns what a damaged archive raises into a message."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path}: cannot be unpacked ({error}). Download it again, or unpack it yourself and name the file in it."
        ) from None


def gunzipped(raw: bytes, path: Path, limit: Limit) -> bytes:
    """The content of a gzip file, and any other as it is."""
    if not raw.startswith(GZIP):
        return raw
    # The size that gzip states wraps at 4 GB, so it is counted first, without keeping anything.
    size = 0
    with unpacking(path), gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            limit.require(size / 1e6, path)
        stream.seek(0)
        return stream.read(size)


def member_names(raw: bytes, path: Path, limit: Limit) -> list[str]:
    with unpacking(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        require_unpacked_size(archive, path, limit)
        return archive.namelist()


def member(raw: bytes, name: str, path: Path) -> bytes:
    with unpacking(path), zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open(name) as stream:
        # Asked for everything, zipfile would inflate all there is before it cuts it to the stated size.
        return stream.read(archive.getinfo(name).file_size)


def table_among(names: list[str], path: Path) -> str:
    """The one table of a zip archive."""
    files = [PurePosixPath(name) for name in names]
    for suffixes in _MEMBER_SUFFIXES:
        # macOS adds a "._" twin of every file.
        fitting = [file.suffix.lower() in suffixes and not file.name.startswith(".") for file in files]
        if sum(fitting) == 1:
            return names[fitting.index(True)]
        if any(fitting):
            break
    raise InputError(f"{path}: the archive holds {listing(names) or 'nothing'}. Unpack it, and name one table.")
