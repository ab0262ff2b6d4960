"""Turns ruki's literal tokens into Python values."""

import re
import sys
from datetime import UTC, datetime, timedelta
from string import digits
from typing import Any

from lark import Token

from ..parsing import token_offset
from .syntax import CompileError

_MAX_INTEGER_DIGITS = 18
_MAX_SHOWN_LENGTH = 30
_UNIT_SECONDS = {
    "sec": 1,
    "min": 60,
    "hour": 3600,
    "day": 86400,
    "week": 7 * 86400,
    "month": 30 * 86400,
    "year": 365 * 86400,
}
_ESCAPE = re.compile(
    r"\\(x[0-9a-fA-F]{2}|[0-3][0-7]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|.)", re.DOTALL
)
_SIMPLE_ESCAPES = {
    '"': '"',
    "\\": "\\",
    "n": "\n",
    "t": "\t",
    "r": "\r",
    "a": "\a",
    "b": "\b",
    "f": "\f",
    "v": "\v",
}
_SURROGATES = range(0xD800, 0xE000)


def parse_literal(token: Token) -> Any:
    """Return the value of a literal, or raise `CompileError`. The value of `empty` is None."""
    match token.type:
        case "STRING":
            return parse_string(token)
        case "INT":
            return _parse_integer(token)
        case "DATE":
            return _parse_date(token)
        case "DURATION":
            return _parse_duration(token)
    return None


def parse_string(token: Token) -> str:
    """Return a string literal without its quotes and escapes, or raise `CompileError`."""
    contents_offset = token_offset(token) + 1

    def replace_escape(match: re.Match[str]) -> str:
        character = _unescape(match[1])
        if character is None:
            cause = f"{match[0]} is not a valid escape. Write a backslash as \\\\"
            raise CompileError(contents_offset + match.start(), cause)
        return character

    return _ESCAPE.sub(replace_escape, token[1:-1])


def _unescape(code: str) -> str | None:
    """Return the character that a backslash followed by `code` means, or None if there is none."""
    if len(code) == 1:
        return _SIMPLE_ESCAPES.get(code)
    # The code is either three octal digits, or x, u or U followed by hexadecimal digits.
    code_point = int(code, 8) if code.isdigit() else int(code[1:], 16)
    if code_point > sys.maxunicode or code_point in _SURROGATES:
        return None
    return chr(code_point)


def _parse_integer(token: Token) -> int:
    if len(token) > _MAX_INTEGER_DIGITS:
        raise _too_large_error(token)
    return int(token)


def _parse_date(token: Token) -> datetime:
    try:
        return datetime.fromisoformat(token).replace(tzinfo=UTC)
    except ValueError:
        raise CompileError(token_offset(token), f"{token} is not in the calendar") from None


def _parse_duration(token: Token) -> timedelta:
    unit = token.lstrip(digits)
    amount = token.removesuffix(unit)
    try:
        return timedelta(seconds=int(amount) * _UNIT_SECONDS[unit.removesuffix("s")])
    except (ValueError, OverflowError):
        raise _too_large_error(token) from None


def _too_large_error(token: Token) -> CompileError:
    return CompileError(token_offset(token), f"{token[:_MAX_SHOWN_LENGTH]} is too large")
