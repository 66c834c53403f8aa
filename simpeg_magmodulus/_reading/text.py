"""Turn a file, however it was compressed and encoded, into plain text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import tarfile
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .notes import Notes

FilePath = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTERS = [chr(code) for code in (*range(9), *range(14, 32))]
_SPREADSHEET = "This is a spreadsheet or an office document. Save the table as CSV."
_BLOCK_SIZE = 1 << 20


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any ``ValueError`` raised while reading it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def read_text(path: FilePath, notes: Notes) -> str:
    """Read a file as text with Unix line ends and plain digits, spaces and minus signs."""
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"{os.fspath(path)}: There is no such file. Check the path.")
    if file.is_dir():
        raise ValueError("This is a folder. Name a file in it.")
    text = _decode(_decompress(file.read_bytes()), notes).rstrip("\x1a")  # DOS end-of-file mark
    if any(character in text for character in _CONTROL_CHARACTERS):
        raise ValueError(
            "This is a binary or damaged file, not text. Export a database or a grid as CSV or XYZ."
        )
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = re.sub("[\ufeff\u200b]", "", re.sub("[\u2212\u2013]", "-", text))
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for line_end in "\v\f\x85\u2028\u2029":
        text = text.replace(line_end, "\n")
    if not text or text.isspace():
        raise ValueError("The file is empty. Export or copy it again.")
    if text[-1].isdigit():
        notes.add(
            f"{file.name} has no line end after its last value, which was taken to be complete."
        )
    return text


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, without holding all the lines at once."""
    start, number = 0, 1
    while start < len(text):
        end = text.find("\n", start + _BLOCK_SIZE)
        end = len(text) if end < 0 else end
        lines = text[start:end].split("\n")
        yield from enumerate(lines, number)
        start, number = end + 1, number + len(lines)


def _decompress(content: bytes) -> bytes:
    """Unpack by the leading bytes, which unlike an extension cannot be wrong."""
    unpackers: dict[bytes, Callable[[bytes], bytes]] = {
        b"\x1f\x8b": gzip.decompress,
        b"BZh": bz2.decompress,
        b"\xfd7zXZ\x00": lzma.decompress,
        b"PK\x03\x04": _unzip,
    }
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(_SPREADSHEET)
    try:
        for magic, unpack in unpackers.items():
            if content.startswith(magic):
                content = unpack(content)
                break
        return _untar(content) if content[257:262] == b"ustar" and b"\0" in content else content
    except _ArchiveError:
        raise
    except (
        *(EOFError, OSError, RuntimeError, ValueError),
        *(lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error),
    ) as error:
        raise ValueError(
            f"The compressed file is damaged, locked or cut short ({error}). Copy it again, or "
            "unpack it first."
        ) from None


class _ArchiveError(ValueError):
    """A sound archive that does not hold one text file."""


def _unzip(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise _ArchiveError(_SPREADSHEET)
        return archive.read(_only_member([name for name in names if not name.endswith("/")]))


def _untar(content: bytes) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        member = archive.extractfile(_only_member([one.name for one in archive if one.isfile()]))
        return member.read() if member else b""


def _only_member(names: list[str]) -> str:
    names = [name for name in names if not Path(name).name.startswith(".")]  # macOS adds these
    if len(names) != 1:
        raise _ArchiveError(
            f"The archive holds {len(names)} files ({', '.join(names[:8])}). Unpack it and name "
            "the one to read."
        )
    return names[0]


def _decode(content: bytes, notes: Notes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None:
        # Without a mark, UTF-16 shows as a zero in every other byte of digits and Latin letters.
        even, odd = content[0:400:2], content[1:400:2]
        if odd.count(0) > len(odd) / 2:
            encoding = "utf-16-le"
        elif even.count(0) > len(even) / 2:
            encoding = "utf-16-be"
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding is not None:
            raise ValueError(
                f"The file begins as {encoding.upper()} text but is damaged or cut short. Export "
                "or copy it again."
            ) from None
    notes.add(
        "The text is not UTF-8 and was read as Windows-1252, which can change accented letters "
        "but no digits."
    )
    return content.decode("cp1252", errors="replace")
