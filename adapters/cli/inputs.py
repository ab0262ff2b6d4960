"""Reads `--input` and `--set`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from ...domain.errors import InputError
from ...domain.values import Json, JsonObject
from ...domain.wording import quote
from ..files.json_text import JsonError, json_or_text, parse_json
from ..files.text import read_file, read_stream

# Indentation and UTF-16 make a file larger than the JSON in it, which is what the limit is on.
_SLACK = 4


def read_input(source: str | None, pairs: Sequence[str], max_payload: int) -> JsonObject:
    """Return the object that `--input` gives, with the `--set` values over it."""
    values = {} if source is None else _read(source, max_payload * _SLACK)
    if not isinstance(values, dict):
        raise InputError(f'the input must be an object such as {{"a": 1}}, not {quote(values)}.')
    return values | read_pairs(pairs)


def read_payload(source: str | None, pairs: Sequence[str], max_payload: int) -> Json:
    """Return the same or, with no `--set`, whatever value `--input` gives."""
    if pairs:
        return read_input(source, pairs, max_payload)
    return None if source is None else _read(source, max_payload * _SLACK)


def read_pairs(pairs: Sequence[str]) -> JsonObject:
    """Return the values of `--set KEY=VALUE` options."""
    values = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not key or not equals:
            raise InputError(f"--set takes KEY=VALUE, not {quote(pair)}.")
        values[key] = json_or_text(text)
    return values


def _read(source: str, limit: int) -> Json:
    name, text, cure = "--input", source, " Give an object, @FILE, or - for standard input."
    if source == "-":
        name, cure = "standard input", ""
        text = read_stream(sys.stdin.buffer, name, limit)
    elif source.startswith("@"):
        name, cure = source[1:], ""
        text = read_file(Path(name).expanduser(), limit)
    try:
        return parse_json(text)
    except JsonError as error:
        line = f" on line {error.line}" if error.line and "\n" in text.strip() else ""
        raise InputError(f"{name} is not valid JSON: {error}{line}.{cure}") from None
