"""Converts users' Python values to plain JSON, or says which part cannot be converted."""

import math
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import is_dataclass
from functools import cache
from typing import Any

from pydantic import BaseModel, SecretBytes, SecretStr, TypeAdapter
from pydantic_core import to_jsonable_python

from .errors import InputError, Place
from .secrets import MASK, Seal, SealedSecret, UnstoredSecret
from .values import DEFAULT_MAX_PAYLOAD, MAX_NESTING, Json, JsonObject, encode
from .wording import format_path, quote

_SECRET_TYPES = (SecretStr, SecretBytes, SealedSecret, UnstoredSecret)


def as_json(value: object, limit: int = DEFAULT_MAX_PAYLOAD, seal: Seal | None = None) -> Json:
    """Return a copy of `value` as plain JSON of at most `limit` bytes, or raise `InputError`.

    Without `seal`, only the mask of a secret is kept.
    """
    if value is None:  # Most bodies return nothing.
        return None
    try:
        converted = _JsonConverter(limit, seal).convert(value, 0)
        size = len(encode(converted).encode())
    except _PartError as error:
        raise InputError(str(error)) from None
    except InputError:
        raise
    except UnicodeError:
        raise InputError(str(_find_bad_text(value))) from None
    except Exception as error:  # A user's own mapping may raise anything.
        raise InputError(f"it cannot be turned into JSON: {error}") from None
    if size > limit:
        raise _too_large_error(limit)
    return converted


class _PartError(Exception):
    """One part of a value cannot be converted. Each container adds its step to the path."""

    def __init__(self, cause: str) -> None:
        self.cause = cause
        self.path: Place = ()

    def within(self, step: object) -> "_PartError":
        self.path = (step if isinstance(step, str | int) else repr(step), *self.path)
        return self

    def __str__(self) -> str:
        return f"at {format_path(self.path)}, {self.cause}" if self.path else self.cause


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

    def __init__(self, limit: int, seal: Seal | None) -> None:
        self._limit = limit
        self._bytes_left = limit
        self._seal = seal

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
                raise _PartError(f"it holds {value}, which JSON cannot express")
            return value
        if value_type is dict or isinstance(value, Mapping):
            return self._convert_mapping(value, _next_depth(depth))
        if isinstance(value, list | tuple | set | frozenset):
            return self._convert_items(value, _next_depth(depth))
        if isinstance(value, Iterator):
            raise _PartError(
                f"it holds a {value_type.__name__}, which may never end. Make it a list"
            )
        if isinstance(value, float):
            return self.convert(float(value), depth)
        if isinstance(value, _SECRET_TYPES):
            return self._convert_secret(value)
        return self._convert_with_pydantic(value, depth)

    def _convert_mapping(self, mapping: Mapping[Any, Any], depth: int) -> JsonObject:
        converted = {}
        for key, item in mapping.items():
            try:
                text = key if type(key) is str else _json_key(key)
                if text in converted:
                    raise _PartError(f"two keys both become {quote(text)} in JSON. Change one")
                converted[text] = self.convert(item, depth)
            except _PartError as error:
                raise error.within(key) from None
        return converted

    def _convert_items(self, items: Iterable[Any], depth: int) -> list[Json]:
        converted = []
        try:
            for item in items:
                converted.append(self.convert(item, depth))
        except _PartError as error:
            raise error.within(len(converted)) from None
        return converted

    def _convert_secret(self, secret: Any) -> str:
        if type(secret) is SealedSecret:
            return secret
        content = secret.content if type(secret) is UnstoredSecret else secret.get_secret_value()
        if not content:
            return ""
        if self._seal is None:
            return MASK
        return self._seal(content.encode() if isinstance(content, str) else content)

    def _convert_with_pydantic(self, value: Any, depth: int) -> Json:
        try:
            if isinstance(value, BaseModel) and not value.__pydantic_complete__:
                value.model_rebuild()  # An older pydantic does not build a deferred model itself.
            dumped = to_jsonable_python(value, inf_nan_mode="constants")
        except Exception as error:  # A user's own serializer may raise anything.
            # pydantic names no path. Converting the fields one by one raises with that.
            self._convert_mapping(_fields_of(value), _next_depth(depth))
            raise _PartError(f"it cannot be turned into JSON: {error}") from None
        if self._seal and MASK in repr(dumped):
            dumped = _with_secrets(dumped, _any_adapter().dump_python(value, by_alias=True))
        return self.convert(dumped, depth)


def _next_depth(depth: int) -> int:
    if depth >= MAX_NESTING:
        raise InputError(f"it is nested more than {MAX_NESTING} deep, or contains itself")
    return depth + 1


def _json_key(key: object) -> str:
    try:
        # pydantic converts keys by other rules than values, so it must see this one as a key.
        [converted] = to_jsonable_python({key: None})
    except Exception as error:
        raise _PartError(f"the key cannot be turned into JSON: {error}") from None
    return str(converted)


def _fields_of(value: object) -> dict[str, Any]:
    """Return the fields of a model or a dataclass. Any other value has none."""
    if isinstance(value, BaseModel):
        return dict(value)
    if is_dataclass(value):
        return {name: getattr(value, name, None) for name in value.__dataclass_fields__}
    return {}


@cache
def _any_adapter() -> TypeAdapter[Any]:
    return TypeAdapter(Any)


def _with_secrets(masked: Json, original: Any) -> Any:
    """Put the secrets of pydantic's Python dump in place of the masks in its JSON dump."""
    if masked == MASK and isinstance(original, _SECRET_TYPES):
        return original
    if isinstance(masked, dict) and isinstance(original, Mapping) and len(masked) == len(original):
        return dict(
            zip(masked, map(_with_secrets, masked.values(), original.values()), strict=True)
        )
    if (
        isinstance(masked, list)
        and isinstance(original, Collection)
        and len(masked) == len(original)
    ):
        return list(map(_with_secrets, masked, original))
    return masked


def _find_bad_text(value: object) -> _PartError:
    """Return the error for a value that has a lone surrogate, with the path to that."""
    parts: Iterable[tuple[object, object]] = _fields_of(value).items()
    if isinstance(value, Mapping):
        parts = value.items()
    elif isinstance(value, list | tuple):
        parts = enumerate(value)
    for step, part in parts:
        try:
            encode(_JsonConverter(sys.maxsize, None).convert(part, 0)).encode()
        except UnicodeError:
            return _find_bad_text(part).within(step)
    return _PartError("it holds text that is not valid Unicode")
