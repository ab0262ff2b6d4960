"""Reads JSON that a person may have typed, and refuses what the standard library lets pass."""

import json
import math
from typing import Any, NoReturn

from ...domain.errors import InputError
from ...domain.values import MAX_NESTING, Json
from ...domain.wording import quote


class JsonError(InputError):
    """Text is not JSON. `line` is None where the parser does not tell."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def parse_json(text: str) -> Json:
    """Return the value in `text`, or raise `JsonError`."""
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        cause = error.msg[0].lower() + error.msg[1:].removesuffix(" at")
        raise JsonError(f"{cause} at column {error.colno}", error.lineno) from None
    except RecursionError:
        raise JsonError(f"it is nested more than {MAX_NESTING} deep") from None
    except JsonError:
        raise
    except ValueError:
        raise JsonError("a number in it has too many digits") from None


def _object(members: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(members)
    if len(found) < len(members):
        seen: set[str] = set()
        for key, _ in members:
            if key in seen:
                raise JsonError(f"the key {quote(key)} is repeated")
            seen.add(key)
    return found


def _constant(word: str) -> NoReturn:
    raise JsonError(f"{word} is not a JSON value")


def _number(text: str) -> float:
    if math.isinf(number := float(text)):
        raise JsonError(f"the number {text[:40]} is too large")
    return number


_DECODER = json.JSONDecoder(
    parse_float=_number, object_pairs_hook=_object, parse_constant=_constant
)


def json_or_text(text: str) -> Json:
    """Return the JSON that a text is, or else the text."""
    try:
        return parse_json(text)
    except JsonError:
        return text
