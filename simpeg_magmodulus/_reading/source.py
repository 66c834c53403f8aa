"""A file on disk, unpacked if it is compressed, and the files that come with it."""

import bz2
import errno
import gzip
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import IO, Any

from pyproj import CRS
from pyproj.exceptions import ProjError

from .._basics import limits
from .._basics.extras import MissingExtraError

FilePath = str | os.PathLike[str]

BLOCK_BYTES = 1 << 20
HEAD_BYTES = 4096
_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
# Files that describe another, and so are not the one to read in an archive that holds both. Those
# of the second pattern give way only to a file that is of neither.
_COMPANIONS = (
    r"\.(dfn|des|met|prj|hdr|xml|gi|tfw|tiff?w|wld|ovr|aux|rrd|msk|ers|alg|pdf|qml|qpj|qmd|cpg|stx"
    r"|sta|clr|lyrx?|sld|tab|md5|sha\d*|vat\.dbf|vrt|csvt|ini|isi|zon|itr|map)$|^thumbs\.db$",
    r"\.(png|jpe?g|gif|bmp|ecw|[pj]gw|md|html?|docx?|rtf|json|ya?ml|log|km[lz])$"
    r"|read.?me|licen[cs]e|copyright|metadata|disclaimer|citation|^notes?\b",
)
_DATA_FILE = r"(?i)\.(tiff?|grd|gxf|nc|asc|csv|xyz|dat|xlsx?|geoh5|obs|mag)(\.gz)?$"
_ROW = re.compile(rb"(?m)^[^\n\d]{0,40}(?:\d[\d.:]*+[^\w\n]++){2}\d")  # three numbers in a row
_MOST_MEMBERS = 40


@dataclass
class Source:
    """An uncompressed file, and the folder that holds its companions."""

    path: Path
    folder: Path
    unpacker: "_Unpacker | None" = None

    @cached_property
    def head(self) -> bytes:
        """The first few kilobytes, which tell the format."""
        with self.path.open("rb") as file:
            return file.read(HEAD_BYTES)

    def blocks(self) -> Iterator[bytes]:
        """Yield the content a piece at a time."""
        with self.path.open("rb") as file:
            yield from iter(lambda: file.read(BLOCK_BYTES), b"")

    def companion(self, suffix: str) -> "Source | None":
        """Find the file whose name has `suffix` after this one's, or in place of its own."""
        for stem in self.path.name, self.path.stem:
            for ending in suffix, suffix.upper():
                path = self.folder / (stem + ending)
                if os.path.isfile(path):
                    return Source(path, self.folder, self.unpacker)
                packed = path.with_name(f"{path.name}.gz")
                if self.unpacker is not None and os.path.isfile(packed):
                    with _unpacking():
                        return self.unpacker.stream(Source(packed, self.folder, self.unpacker))
        return None

    def crs_beside(self) -> CRS | None:
        """Read a ``.prj`` file, if there is one that holds WKT."""
        definition = self.companion(".prj")
        try:
            return None if definition is None else CRS.from_wkt(definition.head.decode("latin-1"))
        except ProjError:
            return None

    def gather(self, suffixes: Iterable[str]) -> None:
        """Copy companions to beside a file that was unpacked, where a library looks for them."""
        if self.path.parent != self.folder:
            for found in filter(None, map(self.companion, suffixes)):
                shutil.copyfile(found.path, self.path.with_name(found.path.name))

    def rewritten(self, content: bytes, stack: ExitStack) -> "Source":
        """Give a temporary file of the same name with other content."""
        path = _temporary_folder(stack) / self.path.name
        path.write_bytes(content)
        return Source(path, self.folder, self.unpacker)


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any error that its content causes."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    except MissingExtraError as error:
        raise ImportError(f"{os.fspath(path)}: {error}") from error.__cause__
    except MemoryError as error:
        cause = str(error) or "There is not enough memory to read it. Split it, or free some."
        raise MemoryError(f"{os.fspath(path)}: {cause}") from None


def open_source(path: FilePath, stack: ExitStack) -> Source:
    """Find a file, and unpack it into a temporary folder that lasts as long as `stack`."""
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"{os.fspath(path)}: There is no such file. Check the path.")
    if file.is_dir():
        raise ValueError("This is a folder. Name a file in it.")
    if not file.is_file():  # a pipe can be read only once
        with file.open("rb") as stream:
            copy = _Unpacker(limits.FILE_BYTES, stack).copy(stream, file.name)
        return open_source(copy, stack)
    unpacker = _Unpacker(file.stat().st_size, stack)
    with _unpacking():
        return unpacker.archive(unpacker.stream(Source(file, file.parent, unpacker)))


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except _UnpackingError:
        raise
    except (
        *(EOFError, OSError, RuntimeError, ValueError),
        *(lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error),
    ) as error:
        if isinstance(error, OSError) and error.errno in (errno.EACCES, errno.ENOSPC):
            raise  # the machine is at fault, not the file
        raise ValueError(
            f"The compressed file is damaged, locked or cut short ({error}). Copy it again, or "
            "unpack it first."
        ) from None


def _temporary_folder(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="magmodulus-")))


def _is_prose(name: str, open_member: Callable[[str], Any]) -> bool:
    """Tell a text about the data from a table, which may be the data."""
    if not name.lower().endswith(".txt"):
        return False
    with open_member(name) as stream:
        lines = stream.read(BLOCK_BYTES).replace(b"\0", b"")
    return 2 * len(_ROW.findall(lines)) <= lines.count(b"\n")


class _UnpackingError(ValueError):
    """A sound archive that is too large, or does not hold one file to read."""


class _Unpacker:
    """Unpacks to disk within the limits, by the leading bytes: an extension can be wrong."""

    def __init__(self, packed_bytes: int, stack: ExitStack) -> None:
        self.packed_bytes, self.stack = packed_bytes, stack

    def stream(self, source: Source) -> Source:
        for magic, unpack in _STREAMS.items():
            if source.head.startswith(magic):
                packed = source.path.suffix.lower() in (".gz", ".bz2", ".xz")
                name = source.path.stem if packed else source.path.name
                with source.path.open("rb") as file, unpack(file) as stream:
                    path = self.copy(stream, name, consumed=file.tell)
                return Source(path, source.folder, self)
        return source

    def archive(self, source: Source) -> Source:
        if source.head.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(source.path) as zipped:
                files = [one for one in zipped.infolist() if not one.filename.endswith("/")]
                self.check(sum(one.file_size for one in files))
                names = [one.filename for one in files]
                is_document = "[Content_Types].xml" in names or "mimetype" in names
                return source if is_document else self.members(names, zipped.open)
        if source.head[257:262] == b"ustar" and b"\0" in source.head:
            with tarfile.open(source.path, "r:") as tarred:
                sizes = {one.name: one.size for one in tarred if one.isfile()}
                self.check(sum(sizes.values()))
                return self.members(list(sizes), tarred.extractfile)
        return source

    def members(self, names: list[str], open_member: Callable[[str], Any]) -> Source:
        plain = {name: PureWindowsPath(name).name for name in names}
        names = [name for name in names if plain[name][:1] not in (".", "")]  # macOS adds these
        main = names
        for pattern in _COMPANIONS:
            main = [name for name in main if not re.search(pattern, plain[name].lower())] or main
        if 1 < len(main) <= _MOST_MEMBERS and any(re.search(_DATA_FILE, name) for name in main):
            main = [name for name in main if not _is_prose(name, open_member)]
        if len(main) != 1 or len(names) > _MOST_MEMBERS:
            listed = " ".join(", ".join(names[:8]).split())
            raise _UnpackingError(
                f"The archive holds {len(names)} files ({listed}). Unpack it and name the one to "
                "read."
            )
        folder = _temporary_folder(self.stack)
        for name in names:
            with open_member(name) as stream:
                self.copy(stream, plain[name], folder)
        return self.stream(Source(folder / plain[main[0]], folder, self))

    def copy(
        self,
        stream: IO[bytes],
        name: str,
        folder: Path | None = None,
        consumed: Callable[[], int] = lambda: limits.FILE_BYTES,
    ) -> Path:
        """Write a stream out. `consumed` counts the packed bytes that it has used so far."""
        path = (folder or _temporary_folder(self.stack)) / name
        with path.open("wb") as file:
            while block := stream.read(BLOCK_BYTES):
                self.check(file.tell() + len(block), consumed())
                file.write(block)
        return path

    def check(self, size: int, consumed: int = limits.FILE_BYTES) -> None:
        if size > limits.FILE_BYTES:
            raise _UnpackingError(
                f"The file expands to more than the limit of {limits.FILE_BYTES:,} bytes. Split it."
            )
        if size > max(
            limits.EXPANSION_FREE_BYTES, limits.EXPANSION * min(consumed, self.packed_bytes)
        ):
            raise _UnpackingError(
                f"The file expands to more than the limit of {limits.EXPANSION} times its size, "
                "which no survey does. If you trust it, unpack it first."
            )
