"""Standard output holds a command's answer, and nothing else."""

import json
import os
import re
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple, TextIO

import click

from ...domain.wording import printable

_PIPE_CLOSED = 141
_UNSAFE_IN_JSON = re.compile(r"[\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Styled(NamedTuple):
    """Text in a colour, or "dim" or "bold". Users' text in it is still only shown."""

    text: str
    style: str = ""


Line = str | Styled | list[str | Styled]


@cache
def claim_stdout() -> TextIO:
    """Return the real standard output, and send whatever else is printed to standard error.

    It is done to the descriptor, so it also holds for child processes and C extensions.
    """
    sys.stdout.flush()
    answer = os.fdopen(os.dup(1), "w", encoding="utf-8", errors="backslashreplace", newline="\n")
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return answer


def write(text: str) -> None:
    """Write part of the answer. A reader that has gone, as `head` does, ends the command."""
    answer = claim_stdout()
    try:
        answer.write(text)
        answer.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), answer.fileno())
        raise click.exceptions.Exit(_PIPE_CLOSED) from None


def show(lines: Iterable[Line]) -> None:
    """Write lines for a person to read."""
    colour = claim_stdout().isatty()
    write("".join(f"{render(line, colour)}\n" for line in lines))


def show_json(*values: Any) -> None:
    """Write each value as one line of JSON."""
    show_json_text(json.dumps(value, ensure_ascii=False) for value in values)


def show_json_text(lines: Iterable[str]) -> None:
    """Write lines of JSON, escaping what a terminal would obey or a reader take for a line end."""
    text = "".join(f"{line}\n" for line in lines)
    write(_UNSAFE_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text))


def say(line: Line) -> None:
    """Tell the user something on standard error."""
    sys.stderr.write(f"{render(line, sys.stderr.isatty())}\n")
    sys.stderr.flush()


def render(line: Line, colour: bool) -> str:
    """Return a line as text, with its styles if they can be shown."""
    if isinstance(line, list):
        return "".join(render(part, colour) for part in line).rstrip(" ")
    if isinstance(line, str):
        return printable(line)
    text = printable(line.text)
    if not (colour and line.style and text) or os.environ.get("NO_COLOR"):
        return text
    if line.style in ("dim", "bold"):
        return click.style(text, dim=line.style == "dim", bold=line.style == "bold")
    return click.style(text, fg=line.style)


def table(rows: Sequence[Sequence[str | Styled]], heading: Sequence[str] = ()) -> list[Line]:
    """Lay rows out in columns. A cell is kept to one line, and is never cut."""
    cells = [[Styled(title, "dim") for title in heading]] if heading else []
    cells += [[_one_line(cell) for cell in row] for row in rows]
    widths = [max(len(cell.text) for cell in column) for column in zip(*cells, strict=True)]
    return [
        [
            part
            for cell, width in zip(row, widths, strict=True)
            for part in (cell, " " * (width - len(cell.text) + 2))
        ]
        for row in cells
    ]


def _one_line(cell: str | Styled) -> Styled:
    text, style = (cell, "") if isinstance(cell, str) else cell
    return Styled(printable(text).replace("\n", " ").replace("\t", " "), style)
