"""The one reader of text. It follows what a file marks, and does not guess at a code page."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ...domain.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_file(path: Path) -> io.BufferedReader:
    """Open a file for reading, or raise `InputError` saying why not."""
    try:
        return path.open("rb")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InputError(f"cannot read {path}: {cause.lower()}.") from None


def read_file(path: Path, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with plain line ends."""
    with open_file(path) as file:
        return read_stream(file, str(path), limit)


def read_stream(stream: IO[bytes], name: str, limit: int) -> str:
    """Return the text of a stream of at most `limit` bytes, with plain line ends."""
    data = stream.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"{name} is larger than the limit of {limit:,} bytes.")
    return "".join(line for _, line in read_lines(io.BufferedReader(io.BytesIO(data)), name, limit))


def read_lines(
    stream: io.BufferedIOBase, name: str, longest: int, first: int = 0
) -> Iterator[tuple[int, str]]:
    """Yield a stream's numbered lines, holding one in memory. `first` limits the first alone."""
    encoding = _encoding(stream.peek(4)[:4])  # type: ignore[attr-defined]
    # Bad bytes are let through as surrogates, so that the message can name their line.
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    text, number = io.TextIOWrapper(stream, encoding, errors), 0  # type: ignore[type-var]
    try:
        while line := text.readline((most := longest if number else first or longest) + 1):
            number += 1
            if len(line) > most:
                raise InputError(f"{name}:{number}: the line is longer than {most:,} bytes.")
            if not line.isascii():
                line.encode()
            yield number, line
    except UnicodeError:
        kind = "UTF-8" if encoding == "utf-8-sig" else f"whole {encoding.upper()}"
        raise InputError(
            f"{name}:{max(number, 1)}: the text is not {kind}; it may be in a legacy code page. "
            "Save it as UTF-8."
        ) from None
    finally:
        if not stream.closed:
            text.detach()


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, the first character is ASCII in every format that wakeline reads.
    if len(start) > 1 and start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"
