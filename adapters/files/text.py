"""Reads text files. It detects UTF-8, UTF-16 and UTF-32, and never guesses at a code page."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ...domain.errors import InputError

_UTF_8 = "utf-8-sig"  # UTF-8, with or without a byte order mark.
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_file(path: Path) -> io.BufferedReader:
    """Open a file for reading, or raise `InputError` with the reason."""
    try:
        return path.open("rb")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InputError(f"cannot read {path}: {cause.lower()}.") from None


def read_file(path: Path, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with its line endings normalised."""
    with open_file(path) as file:
        return read_stream(file, str(path), limit)


def read_stream(stream: IO[bytes], name: str, limit: int) -> str:
    """Return the text of a stream of at most `limit` bytes, with its line endings normalised."""
    data = stream.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"{name} is larger than the limit of {limit:,} bytes.")
    lines = read_lines(io.BufferedReader(io.BytesIO(data)), name, limit)
    return "".join(line for _, line in lines)


def read_lines(
    stream: io.BufferedIOBase, name: str, max_length: int, max_first_length: int | None = None
) -> Iterator[tuple[int, str]]:
    """Yield each line of a stream with its number, holding only one line in memory."""
    encoding = _detect_encoding(stream.peek(4)[:4])  # type: ignore[attr-defined]
    # Invalid UTF-8 is decoded to surrogates and caught below, so that the error has the right line.
    errors = "surrogateescape" if encoding == _UTF_8 else "strict"
    text = io.TextIOWrapper(stream, encoding, errors)  # type: ignore[type-var]
    number = 0
    limit = max_first_length or max_length
    try:
        while line := text.readline(limit + 1):
            number += 1
            if len(line) > limit:
                raise InputError(f"{name}:{number}: the line is longer than {limit:,} bytes.")
            if not line.isascii():
                line.encode()  # Raises UnicodeError if the line has surrogates.
            yield number, line
            limit = max_length
    except UnicodeError:
        expected = "UTF-8" if encoding == _UTF_8 else f"whole {encoding.upper()}"
        raise InputError(
            f"{name}:{max(number, 1)}: the text is not {expected}; "
            "it may be in a legacy code page. Save it as UTF-8."
        ) from None
    finally:
        if not stream.closed:
            text.detach()  # Otherwise the wrapper closes the caller's stream when it is collected.


def _detect_encoding(first_bytes: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if first_bytes.startswith(mark):
            return encoding
    # Every format that wakeline reads starts with an ASCII character. In UTF-16 without a byte
    # order mark, exactly one of that character's two bytes is zero.
    if len(first_bytes) > 1 and first_bytes[:2].count(0) == 1:
        return "utf-16-le" if first_bytes[0] else "utf-16-be"
    return _UTF_8
