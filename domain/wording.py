"""Helpers for writing messages: quoting, suggestions, lists and plurals."""

import json
import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from itertools import islice

QUOTED_NAME_WIDTH = 210
"""A width for `quote` that shows the longest valid name whole."""

# Comparing two names takes microseconds, and an error must be quick even with 100,000 tasks.
_MAX_NAMES_COMPARED = 3000
_MAX_CHARACTERS_COMPARED = 200

# Control characters other than tab and newline, bidirectional overrides, and lone surrogates.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def quote(value: object, width: int = 80) -> str:
    """Return a user's value as one line of JSON, cut to `width` characters."""
    try:
        text = json.dumps(value, ensure_ascii=False, default=repr)
    except (TypeError, ValueError, RecursionError):
        text = f"a {type(value).__name__}"
    if len(text) <= width:
        return text
    return f"{text[: width - 1]}…"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return ` Did you mean "x"?` for the closest known name, or `""` if none is close."""
    candidates = islice(known, _MAX_NAMES_COMPARED)
    by_lower_case = {candidate.lower(): candidate for candidate in candidates}
    matches = get_close_matches(name[:_MAX_CHARACTERS_COMPARED].lower(), by_lower_case, n=1)
    if not matches:
        return ""
    return f" Did you mean {quote(by_lower_case[matches[0]], QUOTED_NAME_WIDTH)}?"


def choices(name: str, known: Collection[str]) -> str:
    """Return a suggestion for `name` or, if no known name is close, a sentence listing them all."""
    return suggestion(name, known) or f" They are {', '.join(known)}."


def listing(names: Iterable[str], most: int = 8, *, conjunction: str = "and") -> str:
    """Join names as `a, b and c`. More than `most` names are shortened to `a, b and 12 more`."""
    parts = list(names)
    if len(parts) > most:
        shown = parts[: most - 1]
        parts = [*shown, f"{len(parts) - len(shown):,} more"]
    if not parts:
        return ""
    leading = ", ".join(parts[:-1])
    last = parts[-1]
    if leading and last:
        return f"{leading} {conjunction} {last}"
    return leading or last


def count(number: int, noun: str, plural: str | None = None) -> str:
    """Return a number with its noun: `1 task` or `2 tasks`."""
    if number != 1:
        noun = plural or f"{noun}s"
    return f"{number:,} {noun}"


def printable(text: str) -> str:
    """Escape the characters that a terminal would interpret. Newlines and tabs are kept."""
    return _UNPRINTABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def shortened(text: str, most: int) -> str:
    """Shorten text to about `most` characters. The start and end say the most, so they are kept."""
    if len(text) <= most:
        return text
    half = most // 2
    return f"{text[:half]} … {text[-half:]}"


def format_path(steps: Iterable[object]) -> str:
    """Return the path to a part of a value in quotes, such as `"order.lines.0.sku"`."""
    return printable(quote(".".join(map(str, steps)), QUOTED_NAME_WIDTH))
