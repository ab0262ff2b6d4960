"""Reads the values of `--input` and `--set`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from ...domain.errors import InputError
from ...domain.values import Json, JsonObject
from ...domain.wording import quote
from ..files.json_text import JsonError, parse_argument, parse_json
from ..files.text import read_file, read_stream

# The payload limit applies to compact JSON. Indentation and UTF-16 make a file larger than that.
_MAX_FILE_TO_PAYLOAD_RATIO = 4


def read_input(source: str | None, pairs: Sequence[str], max_payload: int) -> JsonObject:
    """Return the object that `--input` gives, updated with the values of `--set`."""
    values = {} if source is None else _read_json(source, max_payload)
    if not isinstance(values, dict):
        raise InputError(f'the input must be an object such as {{"a": 1}}, not {quote(values)}.')
    return values | read_pairs(pairs)


def read_payload(source: str | None, pairs: Sequence[str], max_payload: int) -> Json:
    """Like `read_input`, but without `--set` the value may be of any type, or absent."""
    if pairs:
        return read_input(source, pairs, max_payload)
    if source is None:
        return None
    return _read_json(source, max_payload)


def read_pairs(pairs: Sequence[str]) -> JsonObject:
    """Return the values of `--set KEY=VALUE` options."""
    values = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not key or not equals:
            raise InputError(f"--set takes KEY=VALUE, not {quote(pair)}.")
        values[key] = parse_argument(text, f"--set {quote(key)}")
    return values


def read_tags(pairs: Sequence[str]) -> dict[str, str]:
    """Return the values of `--tag KEY=VALUE` options."""
    tags = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--tag takes KEY=VALUE, not {quote(pair)}.")
        tags[name] = value
    return tags


def _read_json(source: str, max_payload: int) -> Json:
    max_bytes = max_payload * _MAX_FILE_TO_PAYLOAD_RATIO
    if source == "-":
        name = "standard input"
        return _parse(read_stream(sys.stdin.buffer, name, max_bytes), name)
    if source.startswith("@"):
        name = source.removeprefix("@")
        return _parse(read_file(Path(name).expanduser(), max_bytes), name)
    return _parse(source, "--input", hint=" Give an object, @FILE, or - for standard input.")


def _parse(text: str, name: str, hint: str = "") -> Json:
    try:
        return parse_json(text)
    except JsonError as error:
        has_several_lines = "\n" in text.strip()
        place = f" on line {error.line}" if error.line and has_several_lines else ""
        raise InputError(f"{name} is not valid JSON: {error}{place}.{hint}") from None
