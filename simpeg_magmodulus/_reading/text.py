"""Turn a file, however it was encoded, into plain text."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack

from .._basics import limits
from .._basics.limits import check_limit
from .._basics.memory import require_memory
from .notes import Notes
from .source import BLOCK_BYTES, FilePath, Source, open_source

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTERS = [chr(code) for code in (*range(9), *range(14, 32))]
_CONTROL = "\x00-\x08\x0e-\x1f"
_LINE_WITH_CONTROL = re.compile(rf"^[^\n{_CONTROL}]*+[{_CONTROL}].*", re.MULTILINE)
# Loggers pad comments, titles and the end of the file with NULs. Among numbers they mean damage.
_PADDED = re.compile(rf"\s*+[#/!%>].*|[A-Za-z][^{_CONTROL}]*+[\s{_CONTROL}]*+")
# The text, its rows and their numbers are all held at once.
_MEMORY_A_BYTE = 5
_TAIL, _LINES = 20_000, 20  # the characters and lines that a last value is compared with


def read_text(path: FilePath, notes: Notes, most_lines: int | None = None) -> str:
    """Read a file that may be compressed as `text_of` does."""
    with ExitStack() as stack:
        return text_of(open_source(path, stack), notes, most_lines)


def text_of(source: Source, notes: Notes, most_lines: int | None = None) -> str:
    """Give a file as `decoded` does, and check that its last value is whole."""
    check_last_value(text := decoded(source, notes, most_lines), source, notes)
    return text


def decoded(source: Source, notes: Notes, most_lines: int | None = None) -> str:
    """Give a file as text with Unix line ends and plain digits, spaces and minus signs."""
    _check_size(source, most_lines or limits.ROWS)
    text = plain(_decode(source.path.read_bytes(), notes).rstrip("\x1a\0"))  # DOS end-of-file mark
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for line_end in "\v\f\x85\u2028\u2029":
        text = text.replace(line_end, "\n")
    if any(character in text for character in _CONTROL_CHARACTERS):
        text = _LINE_WITH_CONTROL.sub(_without_padding, text)
    if not text or text.isspace():
        raise ValueError("The file is empty. Export or copy it again.")
    return text


def check_last_value(text: str, source: Source, notes: Notes) -> None:
    """Doubt a last value with no line end, most of all if those above it have more decimals."""
    if not re.search(r"\d\.?\Z", text[-2:]):
        return
    found = f"{source.path.name} has no line end after its last value"
    *above, last = map(len, re.findall(r"(?m)\d(?:\.(\d*))?[ \r]*$", text[-_TAIL:])[-_LINES:])
    if len(above) >= 3 and min(above) == max(above) > last:
        notes.warn(f"{found}, which has fewer decimals than the rest. It may be cut short.")
    else:
        notes.add(f"{found}, which was taken to be complete.")


def plain(text: str) -> str:
    """Replace typographic digits, spaces and minus signs by plain ones."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[\ufeff\u200b]", "", re.sub("[\u2212\u2013]", "-", text))


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, without holding all the lines at once."""
    start, number = 0, 1
    while start < len(text):
        end = text.find("\n", start + BLOCK_BYTES)
        end = len(text) if end < 0 else end
        lines = text[start:end].split("\n")
        yield from enumerate(lines, number)
        start, number = end + 1, number + len(lines)


def _check_size(source: Source, most_lines: int) -> None:
    """Hold a file to the limits a block at a time, before any memory is spent on it."""
    size = source.path.stat().st_size
    check_limit(size, limits.FILE_BYTES, "bytes", "Split it, or export fewer columns.")
    feeds = returns = 0
    unfinished = b""
    for block in source.blocks():
        feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
        lines = feeds or returns
        check_limit(lines, most_lines, "lines", "Split it, or export a smaller area.")
        block = unfinished + block.replace(b"\r", b"\n")
        start = 0  # jump from line end to line end, as far as one line may reach
        while end := block.rfind(b"\n", start, start + limits.LINE_CHARACTERS + 1) + 1:
            start = end
        unfinished = block[start:]
        remedy = "Check that it is a table, with one row a line."
        check_limit(len(unfinished), limits.LINE_CHARACTERS, "characters in a line", remedy)
    require_memory(_MEMORY_A_BYTE * size, "Reading it", "Split it, or export fewer columns.")


def _without_padding(line: re.Match[str]) -> str:
    if not _PADDED.fullmatch(line[0]):
        number = line.string.count("\n", 0, line.start()) + 1
        raise ValueError(
            f"This is a binary or damaged file: line {number} is not text. Copy it again, or "
            "export it as CSV, XYZ or GeoTIFF."
        )
    return re.sub(f"[{_CONTROL}]", " ", line[0])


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
