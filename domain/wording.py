"""The phrases that messages share."""

import json
import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from itertools import islice

# Comparing a name costs microseconds, and a refusal must be quick on 100,000 tasks too.
_MOST_COMPARED = 3000
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def quote(value: object, width: int = 80) -> str:
    """Show a user's value as JSON on one line, cut to `width`."""
    try:
        text = json.dumps(value, ensure_ascii=False, default=repr)
    except (TypeError, ValueError, RecursionError):
        text = f"a {type(value).__name__}"
    return text if len(text) <= width else f"{text[: width - 1]}…"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return ` Did you mean "x"?` for the nearest known name, or nothing if none is near."""
    by_lower = {candidate.lower(): candidate for candidate in islice(known, _MOST_COMPARED)}
    nearest = get_close_matches(name[:200].lower(), by_lower, n=1)
    return f" Did you mean {quote(by_lower[nearest[0]], 210)}?" if nearest else ""


def choices(name: str, known: Collection[str]) -> str:
    """Return the suggestion for a name, or failing that a sentence with all the known ones."""
    return suggestion(name, known) or f" They are {', '.join(known)}."


def listing(names: Iterable[str], most: int = 8) -> str:
    """Join names as a sentence does: `a, b and c`, or `a, b and 12 more`."""
    parts = list(names)
    if len(parts) > most:
        parts[most - 1 :] = [f"{len(parts) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def count(number: int, noun: str, plural: str | None = None) -> str:
    """Return `1 task` or `2 tasks`."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def printable(text: str) -> str:
    """Escape what a terminal would obey rather than show. Line ends and tabs stay."""
    return _CONTROL.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def shortened(text: str, most: int) -> str:
    """Cut the middle out of a text that is too long, since both its ends tell the most."""
    return text if len(text) <= most else f"{text[: most // 2]} … {text[-(most // 2) :]}"
