"""A workflow's `version`: an integer, or numbers with dots."""

import re
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from ..wording import quote

_VERSION = re.compile(r"[0-9]{1,18}(\.[0-9]{1,18}){0,9}")


def version_order(version: str) -> tuple[int, ...]:
    """Return what versions are compared by. 1.10 is higher than 1.9, and 2.0 equals 2."""
    numbers = [int(part) for part in version.split(".")]
    while numbers and numbers[-1] == 0:
        numbers.pop()
    return tuple(numbers)


def _parse_version(value: Any) -> str:
    if isinstance(value, float):
        raise ValueError(f'it must be in quotes, as "{value}". As a number, 1.10 would be 1.1')
    text = str(value).strip()
    if not _VERSION.fullmatch(text):
        raise ValueError(
            f"it must be an integer, or numbers with dots such as 2.10.1, not {quote(value)}"
        )
    return text


Version = Annotated[
    str, PlainValidator(_parse_version), WithJsonSchema({"type": ["number", "string"]})
]
