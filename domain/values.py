"""Users' JSON values: validating, encoding, copying and comparing them."""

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
"""Stands for a key that is not in the context, which is not the same as `null`."""

MAX_NESTING = 100
"""How deeply lists and objects may nest."""

DEFAULT_MAX_PAYLOAD = 4 * 1024 * 1024
"""The default limit, in bytes, on one encoded value."""

MAX_COMBINED_BYTES = 100 * 1024 * 1024
"""The limit on a value that is assembled from many others and stored as one Redis string."""

# `json.dumps(value, ensure_ascii=False, separators=(",", ":"))` builds this encoder on every call,
# which takes longer than encoding a small event. It accepts positional arguments only.
_encoder = json.encoder.c_make_encoder(  # type: ignore[attr-defined]
    None,  # markers: no check for circular references
    json.JSONEncoder().default,
    encode_basestring,
    None,  # indent
    ":",  # key_separator
    ",",  # item_separator
    False,  # sort_keys
    False,  # skipkeys
    False,  # allow_nan
)

decode = from_json
"""Parse JSON text."""


def encode(value: Json) -> str:
    """Return compact JSON.

    Event hashes cover this text, so numbers must stay formatted as the standard library does it.
    """
    return "".join(_encoder(value, 0))


def as_json(value: object, limit: int = DEFAULT_MAX_PAYLOAD) -> Json:
    """Return a copy of `value` as plain JSON of at most `limit` bytes, or raise `InputError`."""
    try:
        converted = _JsonConverter(limit).convert(value, 0)
        size = len(encode(converted).encode())
    except InputError:
        raise
    except UnicodeError:
        raise InputError("it holds text that is not valid Unicode") from None
    except Exception as error:  # A user's own serializer may raise anything.
        raise InputError(f"it cannot be turned into JSON: {error}") from None
    if size > limit:
        raise _too_large_error(limit)
    return converted


def _too_large_error(limit: int) -> InputError:
    return InputError(
        f"it is larger than {limit:,} bytes. "
        "Pass a reference to the data instead, or raise WAKELINE_MAX_PAYLOAD"
    )


class _JsonConverter:
    """Converts a Python value to plain JSON types.

    It keeps a low estimate of the size as it goes, so that a value which expands enormously (the
    same list referenced many times, say) is refused before it has been copied.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._bytes_left = limit

    def convert(self, value: Any, depth: int) -> Json:
        value_type = type(value)
        self._bytes_left -= len(value) if value_type is str else 1
        if self._bytes_left < 0:
            raise _too_large_error(self._limit)

        # Exact types come first, because they are the usual case and the quickest to test.
        if value_type is str or value_type is int or value_type is bool or value is None:
            return value
        if value_type is float:
            if not math.isfinite(value):
                raise InputError(f"it holds {value}, which JSON cannot express")
            return value
        if value_type is dict or isinstance(value, Mapping):
            item_depth = _next_depth(depth)
            return {_json_key(key): self.convert(item, item_depth) for key, item in value.items()}
        if isinstance(value, list | tuple | set | frozenset):
            item_depth = _next_depth(depth)
            return [self.convert(item, item_depth) for item in value]
        if isinstance(value, Iterator):
            raise InputError(
                f"it holds a {value_type.__name__}, which may never end. Make it a list"
            )
        if isinstance(value, float):
            return self.convert(float(value), depth)
        return self.convert(to_jsonable_python(value, inf_nan_mode="constants"), depth)


def _next_depth(depth: int) -> int:
    if depth >= MAX_NESTING:
        raise InputError(f"it is nested more than {MAX_NESTING} deep, or contains itself")
    return depth + 1


def _json_key(key: object) -> str:
    if type(key) is str:
        return key
    # pydantic converts keys by other rules than values, so it must see this one as a key.
    [converted] = to_jsonable_python({key: None})
    return str(converted)


def copy(value: Json) -> Json:
    """Return a deep copy of a JSON value."""
    value_type = type(value)
    if value_type is dict:
        return {key: copy(item) for key, item in value.items()}
    if value_type is list:
        return [copy(item) for item in value]
    return value


def is_number(value: Json) -> bool:
    """Tell whether `value` is a JSON number. `true` and `false` are not."""
    return type(value) is int or type(value) is float


def json_equal(left: Json, right: Json) -> bool:
    """Compare two values as JSON does: `5` equals `5.0`, but `true` does not equal `1`."""
    if is_number(left) and is_number(right):
        return bool(left == right)
    if type(left) is not type(right):
        return False
    if type(left) is dict:
        if left.keys() != right.keys():
            return False
        return all(json_equal(left[key], right[key]) for key in left)
    if type(left) is list:
        return len(left) == len(right) and all(map(json_equal, left, right))
    return bool(left == right)


def fingerprint(value: Json) -> str:
    """Return a digest that two values share exactly when they are `json_equal`."""
    return sha256(encode(_canonical(value)).encode()).hexdigest()[:32]


def _canonical(value: Json) -> Json:
    """Return `value` with its keys sorted and its whole numbers as integers."""
    if type(value) is dict:
        return {key: _canonical(value[key]) for key in sorted(value)}
    if type(value) is list:
        return [_canonical(item) for item in value]
    if type(value) is float and value.is_integer():
        return int(value)
    return value


def escape_surrogates(text: str) -> str:
    """Escape what UTF-8 cannot encode, such as the lone surrogates in a badly encoded file name."""
    return text.encode(errors="backslashreplace").decode()
