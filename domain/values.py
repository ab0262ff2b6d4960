"""Users' JSON: how it is admitted, written, copied and compared."""

import json
import math
from collections.abc import Iterator, Mapping
from hashlib import sha256
from json.encoder import encode_basestring
from typing import Any, Final

from pydantic_core import from_json, to_jsonable_python

from .errors import InputError

Json = Any
JsonObject = dict[str, Any]

MISSING: Final = object()
"""Stands for a key that the context lacks, which is not the same as `null`."""

MAX_NESTING = 100
DEFAULT_MAX_PAYLOAD = 4 * 1024 * 1024
MAX_COMBINED_BYTES = 100 * 1024 * 1024
"""The limit on what is put together from many values and then stored, in one string of Redis."""

# This is what `json.dumps(value, ensure_ascii=False, separators=(",", ":"))` builds anew for each
# call, which takes longer than encoding a small event does.
_encoder = json.encoder.c_make_encoder(  # type: ignore[attr-defined]
    None, json.JSONEncoder().default, encode_basestring, None, ":", ",", False, False, False
)
decode = from_json


def encode(value: Json) -> str:
    """Return compact JSON. Hashes cover it, so numbers are spelt as the standard library does."""
    return "".join(_encoder(value, 0))


def as_json(value: object, limit: int = DEFAULT_MAX_PAYLOAD) -> Json:
    """Return a private copy of `value` as plain JSON, or raise `InputError` saying why not."""
    try:
        plain = _Converter(limit).convert(value, 0)
        size = len(encode(plain).encode())
    except InputError:
        raise
    except UnicodeError:
        raise InputError("it holds text that is not valid Unicode") from None
    except Exception as error:  # A user's own serializer may raise anything.
        raise InputError(f"it cannot be turned into JSON: {error}") from None
    if size > limit:
        raise _too_large(limit)
    return plain


def _too_large(limit: int) -> InputError:
    return InputError(
        f"it is larger than {limit:,} bytes. "
        "Pass a reference to the data instead, or raise WAKELINE_MAX_PAYLOAD"
    )


class _Converter:
    """Walks a value on a budget, so that a cyclic or explosive one is refused quickly."""

    def __init__(self, limit: int) -> None:
        self._limit = self._budget = limit

    def convert(self, value: Any, depth: int) -> Json:
        kind = type(value)
        self._budget -= len(value) if kind is str else 1
        if self._budget < 0:
            raise _too_large(self._limit)
        if kind is str or kind is int or kind is bool or value is None:
            return value
        if kind is float:
            if not math.isfinite(value):
                raise InputError(f"it holds {value}, which JSON cannot express")
            return value
        if kind is dict or isinstance(value, Mapping):
            below = self._deeper(depth)
            return {_key(key): self.convert(item, below) for key, item in value.items()}
        if isinstance(value, list | tuple | set | frozenset):
            below = self._deeper(depth)
            return [self.convert(item, below) for item in value]
        if isinstance(value, Iterator):
            raise InputError(f"it holds a {kind.__name__}, which may never end. Make it a list")
        if isinstance(value, float):
            return self.convert(float(value), depth)
        return self.convert(to_jsonable_python(value, inf_nan_mode="constants"), depth)

    @staticmethod
    def _deeper(depth: int) -> int:
        if depth >= MAX_NESTING:
            raise InputError(f"it is nested more than {MAX_NESTING} deep, or contains itself")
        return depth + 1


def _key(key: object) -> str:
    return key if type(key) is str else str(next(iter(to_jsonable_python({key: None}))))


def copy(value: Json) -> Json:
    """Return a copy that the receiver may change freely."""
    kind = type(value)
    if kind is dict:
        return {key: copy(item) for key, item in value.items()}
    if kind is list:
        return [copy(item) for item in value]
    return value


def is_number(value: Json) -> bool:
    """Tell whether `value` is a JSON number, which `true` and `false` are not."""
    return type(value) is int or type(value) is float


def json_equal(left: Json, right: Json) -> bool:
    """Compare as JSON does: `5` is `5.0`, but `true` is not `1`."""
    if is_number(left) and is_number(right):
        return bool(left == right)
    if type(left) is not type(right):
        return False
    if type(left) is dict:
        return left.keys() == right.keys() and all(
            json_equal(left[key], right[key]) for key in left
        )
    if type(left) is list:
        return len(left) == len(right) and all(map(json_equal, left, right))
    return bool(left == right)


def fingerprint(value: Json) -> str:
    """Return a digest that two values share exactly when they are the `json_equal`."""
    return sha256(encode(_canonical(value)).encode()).hexdigest()[:32]


def _canonical(value: Json) -> Json:
    if type(value) is dict:
        return {key: _canonical(value[key]) for key in sorted(value)}
    if type(value) is list:
        return list(map(_canonical, value))
    return int(value) if type(value) is float and value.is_integer() else value


def escape_surrogates(text: str) -> str:
    """Escape what UTF-8 cannot hold, such as the lone surrogates in a badly encoded file name."""
    return text.encode(errors="backslashreplace").decode()
