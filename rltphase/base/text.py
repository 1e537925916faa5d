"""The one place where a text file's bytes become a string, and where typed numbers become floats."""

import codecs
import logging
import math
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from rltphase.base.errors import InputError
from rltphase.base.files import PathLike

logger = logging.getLogger(__name__)

MAX_TEXT_BYTES = 256 << 20
"""The largest file that is read whole. Tables, which may be larger, are read in blocks."""
MAX_LINE_LENGTH = 16 << 20
BLOCK_BYTES = 4 << 20
FIRST_BLOCK_BYTES = 1 << 18
"""Small, so that a wrong file is refused at once, and large enough to hold whatever stands above a table's rows."""

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY_BYTE = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
# What word processors put for a space or a minus sign, and the marks left inside files that were joined.
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)


def read_text(path: PathLike, *, zero_bytes: bool = False) -> str:
    """The file's text, with ``\\n`` line ends, whichever way it was encoded.

    zero_bytes : whether to keep them, rather than take them for the mark of a binary file.
    """
    with opened(path, max_bytes=MAX_TEXT_BYTES) as file:
        return "".join(stream_blocks(file, path, zero_bytes=zero_bytes))


def text_blocks(path: PathLike, *, max_bytes: int) -> Iterator[str]:
    """The file's text in blocks of whole lines, so that a large file is never held at once."""
    with opened(path, max_bytes=max_bytes) as file:
        yield from stream_blocks(file, path)


def stream_blocks(file: BinaryIO, path: PathLike, *, zero_bytes: bool = False) -> Iterator[str]:
    """``text_blocks`` of an open stream, which messages call ``path``.

    UTF-8, UTF-16 and UTF-32 are told by their mark, and UTF-16 without one by its zero bytes. Bytes that are not UTF-8
    belong to some legacy code page. All of those agree on ASCII, and so on every key and number; for the rest
    Windows-1252 is assumed, with a warning.
    """
    warned = False
    for block in _whole_lines(_decoded(file, path, zero_bytes), path):
        if not block.isascii():
            if _LEGACY_BYTE.search(block):
                if not warned:
                    logger.warning("%s is not UTF-8: letters beyond ASCII are read as Windows-1252", path)
                block, warned = block.translate(_WINDOWS_1252), True
            for typeset, plain in _TYPOGRAPHY.items():
                block = block.replace(typeset, plain)
        yield block


@contextmanager
def opened(path: PathLike, *, max_bytes: int) -> Iterator[BinaryIO]:
    """A regular file of at most ``max_bytes``, open for reading."""
    file = Path(path)
    try:
        if not file.is_file():
            reason = "it is a folder" if file.is_dir() else "not a regular file" if file.exists() else "no such file"
            raise InputError(f"cannot read {path}: {reason}")
        if (size := file.stat().st_size) > max_bytes:
            raise InputError(f"{path} is too large: {size / 2**20:,.0f} MB, where the limit is {max_bytes >> 20:,} MB")
        with file.open("rb") as stream:
            yield stream
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


def read_toml(path: PathLike) -> dict[str, Any]:
    """A TOML file's table. A syntax error quotes its line, and names the usual causes."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{path} is not valid TOML: its brackets are nested too deeply") from error
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]).strip()
        raise InputError(f"{path} is not valid TOML: {error} in {quoted(line)}{_toml_hint(line)}") from error


def parse_number(text: str, what: str) -> float:
    """One finite number, written with a decimal point or a decimal comma."""
    plain = text.strip().replace(",", ".")
    value = float(plain.lower().replace("d", "e")) if _NUMBER.fullmatch(plain) else math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} must be a number, not {quoted(text.strip())}")
    return value


def parse_numbers(text: str, count: int, what: str) -> tuple[float, ...]:
    """``count`` numbers, with or without brackets. The count tells whether commas part numbers or mark decimals."""
    inner = text.strip().strip("[](){}<>\"' \t,;")
    commas_part = re.split(r"[\s;,]+", inner)
    commas_mark_decimals = re.split(r",?[\s;]+", inner)
    for words in (commas_mark_decimals, commas_part):
        mixed = words is commas_part and re.search(r"\d,\d", inner) and re.search(r"\d[\s;]+[-+\d]", inner)
        if len(words) == count and not mixed and all(_NUMBER.fullmatch(word.replace(",", ".")) for word in words):
            return tuple(parse_number(word, what) for word in words)
    wanted = "a number" if count == 1 else f"{count} numbers"
    raise InputError(f"{what} must be {wanted}, not {quoted(text.strip())}")


def quoted(text: str, limit: int = 60) -> str:
    """A piece of a user's file, short and printable enough for a message."""
    return repr(text if len(text) <= limit else text[:limit] + "…")


def csv_text(text: str) -> str:
    """``text`` as a CSV cell that a spreadsheet shows as text, where it would otherwise run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def _decoded(file: BinaryIO, path: PathLike, zero_bytes: bool) -> Iterator[str]:
    data = file.read(FIRST_BLOCK_BYTES)
    encoding = _encoding(data)
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8" else "strict")
    while data:
        following = file.read(BLOCK_BYTES)
        try:
            text = decoder.decode(data, final=not following)
        except UnicodeError as error:
            raise InputError(f"{path} is not text, or is {encoding.upper()} that is damaged or cut short") from error
        if "\0" in text and not zero_bytes:
            raise InputError(f"{path} is not a text file: it holds zero bytes")
        yield text if following else text.removesuffix("\x1a")  # the end-of-file mark of DOS
        data = following


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:  # the upper halves of ASCII characters; padding fills both halves
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _whole_lines(pieces: Iterator[str], path: PathLike) -> Iterator[str]:
    text = next(pieces, "")
    for following in pieces:
        # A final CR waits, since its LF may open the following piece.
        end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
        if len(text) - end > MAX_LINE_LENGTH:
            raise InputError(f"{path} has a line of more than {MAX_LINE_LENGTH:,} characters")
        yield _unix_line_ends(text[:end])
        text = text[end:] + following
    yield _unix_line_ends(text)


def _unix_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _toml_hint(line: str) -> str:
    hints = {
        "[“”‘’]": "write straight quotes",
        r'"[^"]*\\': "put a path with backslashes in 'single quotes'",
        r"=\s*[+-]?\d+,\d": "write a decimal point, not a comma",
        ";": "part the items of a list with commas, not semicolons",
        r"=\s*(True|False|TRUE|FALSE)": "write true and false in lower case",
        r"^[^=\[\]]*$": "start a title or a comment with #",
    }
    return next((f"; {hint}" for pattern, hint in hints.items() if re.search(pattern, line[:200])), "")
