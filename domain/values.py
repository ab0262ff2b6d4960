"""Users' JSON values: encoding, copying and comparing them."""

import json
from collections.abc import Iterable
from hashlib import sha256
from json.encoder import encode_basestring
from typing import Any, Final

from pydantic_core import from_json

from .secrets import MASK, SEALED_KEY, SealedSecret, attach_sealed_parts, sealed_parts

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


def encode_data(data: JsonObject) -> str:
    """Return the JSON of an event's data or of a message, with its sealed secrets beside it."""
    text = encode(data)
    if MASK in text and (parts := list(sealed_parts(data))):
        return encode(data | {SEALED_KEY: parts})
    return text


def decode_data(text: str | bytes) -> JsonObject:
    """Parse what `encode_data` returned."""
    data: JsonObject = from_json(text)
    if SEALED_KEY in data:
        attach_sealed_parts(data)
    return data


def copy(value: Json) -> Json:
    """Return a deep copy of a JSON value."""
    value_type = type(value)
    if value_type is dict:
        return {key: copy(item) for key, item in value.items()}
    if value_type is list:
        return [copy(item) for item in value]
    return value


def value_at(values: JsonObject, key: str) -> Json:
    """Look a key up literally, and then as a dotted path. Return `MISSING` if it is not there."""
    return values[key] if key in values else follow_path(values, key.split("."))


def follow_path(value: Json, path: Iterable[str]) -> Json:
    """Return what some keys lead to inside a value, or `MISSING`."""
    for step in path:
        if not isinstance(value, dict):
            return MISSING
        value = value.get(step, MISSING)
    return value


def as_text(value: Json) -> str:
    """Return text as it is, and any other value as JSON."""
    return value if isinstance(value, str) else encode(value)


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
    if type(left) is SealedSecret:
        return not set(left.digests).isdisjoint(right.digests)
    return bool(left == right)


def fingerprint(value: Json, key_number: int = 0) -> str:
    """Return a digest that two values share exactly when they are `json_equal`.

    A sealed secret counts by its digest under one key: the newest, unless `key_number` says else.
    """
    return sha256(encode(_canonical(value, key_number)).encode()).hexdigest()[:32]


def _canonical(value: Json, key_number: int) -> Json:
    """Return `value` with its keys sorted and its whole numbers as integers."""
    if type(value) is dict:
        return {key: _canonical(value[key], key_number) for key in sorted(value)}
    if type(value) is list:
        return [_canonical(item, key_number) for item in value]
    if type(value) is float and value.is_integer():
        return int(value)
    if type(value) is SealedSecret:
        return MASK + value.digests[key_number % len(value.digests)]
    return value


def escape_surrogates(text: str) -> str:
    """Escape what UTF-8 cannot encode, such as the lone surrogates in a badly encoded file name."""
    return text.encode(errors="backslashreplace").decode()
