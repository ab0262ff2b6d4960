"""Turns a stored JSON value into the type that an annotation names."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode

from ...application.output.attempt_output import mask_in_logs
from ...domain.definitions.secret_fields import SECRET_FORMAT, ConvertSecret, convert_secret_fields
from ...domain.errors import Place
from ...domain.secrets import MASK, SealedSecret, UnstoredSecret
from ...domain.values import Json, JsonObject, encode
from ...domain.wording import quote
from .secret_keys import VARIABLE, secret_keys
from .stored_keys import has_one_way_keys, restore_keys

_JSON_TYPES = (str, int, float, bool, dict, list)


class DecodingError(Exception):
    """The part of a value at `path` cannot become its type. `cause` follows the path."""

    def __init__(self, path: Place, cause: str) -> None:
        self.path = path
        self.cause = cause


class Decoder:
    """The decoder of one annotation. What it needs of pydantic is built on first use."""

    def __init__(self, annotation: Any) -> None:
        self.annotation = annotation
        self.is_plain = annotation is Any or any(annotation is one for one in _JSON_TYPES)
        """Whether the annotation asks for JSON as it is."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Decoder, (self.annotation,)

    def decode(self, value: Json) -> Any:
        """Return the typed value, or raise `DecodingError`. It may be `value` itself."""
        if self.is_plain and (self.annotation is Any or type(value) is self.annotation):
            return value
        try:
            if self._has_one_way_keys:
                value = restore_keys(self.annotation, value)
            text = encode(value)
            if MASK in text and self._secret_schemas:
                return self._validate_opened(self.convert_secrets(value, _open_secret))
            return self.adapter.validate_json(text)
        except ValidationError as error:
            detail = error.errors()[0]
            given = "not valid" if self._secret_schemas else quote(detail["input"])
            raise DecodingError(detail["loc"], f"is {given}: {detail['msg']}") from None
        except PydanticUserError:
            cause = f"is annotated {self.annotation!r}, which JSON cannot be turned into"
            raise DecodingError((), cause) from None

    def accepts_unchanged(self, value: Any) -> bool:
        """Return whether a Python value already is of the annotated type."""
        try:
            validated = self.adapter.validate_python(value, strict=True)
            return validated is value or bool(validated == value)
        except Exception:  # A user's validator, or `__eq__`, may raise anything.
            return False

    def convert_secrets(self, value: Json, convert: ConvertSecret) -> Json:
        """Return a JSON value in which the parts that are annotated as secrets are converted."""
        for schema in self._secret_schemas:
            value = convert_secret_fields(schema, value, convert)
        return value

    @cached_property
    def adapter(self) -> TypeAdapter[Any]:
        """Return pydantic's validator, or raise `PydanticUserError` if it can make none."""
        return TypeAdapter(self.annotation)

    @cached_property
    def schema(self) -> JsonObject:
        """Return the JSON Schema of the annotation. What it cannot describe is free."""
        try:
            return self.adapter.json_schema(schema_generator=_LenientSchema)
        except PydanticUserError:
            return {}

    @cached_property
    def _has_one_way_keys(self) -> bool:
        return has_one_way_keys(self.annotation)

    @cached_property
    def _secret_schemas(self) -> list[JsonObject]:
        """Return the JSON Schemas by alias and by name, if the annotation has any secret."""
        if self.is_plain:
            return []
        try:
            schemas = [
                self.adapter.json_schema(by_alias=by_alias, schema_generator=_LenientSchema)
                for by_alias in (True, False)
            ]
        except PydanticUserError:
            return []
        return schemas if SECRET_FORMAT in repr(schemas) else []

    def _validate_opened(self, value: Any) -> Any:
        try:
            text = encode(value)
        except TypeError:  # A secret holds bytes that are not text.
            return self.adapter.validate_python(value, strict=False)
        return self.adapter.validate_json(text)


def object_schema(members: Mapping[str, Decoder]) -> JsonObject:
    """Return the JSON Schema of an object with these members. What it cannot describe is free."""
    described: list[tuple[str, JsonSchemaMode, TypeAdapter[Any]]] = []
    for name, decoder in members.items():
        with suppress(PydanticUserError):
            described.append((name, "validation", decoder.adapter))
    schemas, definitions = TypeAdapter.json_schemas(described, schema_generator=_LenientSchema)
    properties = {name: schemas.get((name, "validation"), {}) for name in members}
    return {"type": "object", "properties": properties, **definitions}


class _LenientSchema(GenerateJsonSchema):
    """Leaves out what JSON Schema cannot describe."""

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> JsonObject:
        return {}

    def emit_warning(self, kind: Any, detail: str) -> None:
        pass


def _open_secret(text: str, path: Place) -> str | bytes:
    if type(text) is UnstoredSecret:
        content = text.content
    elif type(text) is SealedSecret:
        content = _decrypt(text, path)
    elif text == MASK:
        cure = f"Set {VARIABLE} in every process that starts runs or executes tasks."
        raise DecodingError(path, f"is a secret that was masked when it was stored. {cure}")
    else:
        mask_in_logs(text, MASK)
        return text
    try:
        opened = content.decode()
    except UnicodeDecodeError:
        mask_in_logs(repr(content), MASK)
        return content
    mask_in_logs(opened, MASK)
    return opened


def _decrypt(secret: SealedSecret, path: Place) -> bytes:
    keys = secret_keys()
    content = keys.open(secret) if keys else None
    if content is None:
        cure = f"Add the key that sealed it to {VARIABLE}."
        raise DecodingError(path, f"is a sealed secret that this process cannot open. {cure}")
    return content
