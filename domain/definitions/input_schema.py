"""The JSON Schemas of a run's input and of a signal's payload. Checking them needs no user's code.

`jsonschema` is slow to import, so each function imports it only when there is a schema.
"""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from functools import cache, lru_cache, partial
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AnyUrl, BaseModel, BeforeValidator, TypeAdapter

from ..conversion import as_json
from ..errors import InputError
from ..secrets import MASK, SealedSecret
from ..values import Json, JsonObject, decode, encode
from ..wording import quote, shortened
from .secret_fields import convert_secret_fields

if TYPE_CHECKING:
    from jsonschema import FormatChecker, ValidationError

_MAX_PROBLEMS = 10
_MAX_PROBLEM_LENGTH = 200

# jsonschema checks these formats without optional packages. pydantic checks the others.
_BUILT_IN_FORMATS = ("date", "email", "ipv4", "ipv6", "regex", "uuid")
_PYDANTIC_FORMATS = {"date-time": datetime, "time": time, "duration": timedelta, "uri": AnyUrl}


def as_schema(value: Any) -> JsonObject:
    """Return a valid JSON Schema from a schema or a pydantic model, or raise `ValueError`."""
    from jsonschema import SchemaError

    if isinstance(value, type) and issubclass(value, BaseModel):
        value = value.model_json_schema()
    if not isinstance(value, dict):
        raise ValueError(f"it must be a JSON Schema or a pydantic model, not {quote(value)}")
    schema: JsonObject = as_json(value)
    try:
        _validator_class(schema).check_schema(schema)
    except SchemaError as error:
        cause = error.message[:_MAX_PROBLEM_LENGTH]
        raise ValueError(f"it is not a valid JSON Schema: {cause}") from None
    for reference in _references(schema):
        if not reference.startswith("#"):
            raise ValueError(f"it refers to {quote(reference)}, outside itself. Copy that part in")
    return schema


SchemaField = Annotated[
    dict[str, Any], BeforeValidator(as_schema, json_schema_input_type=str | dict[str, Any])
]


def check_input(workflow: str, schema: JsonObject | None, values: JsonObject) -> None:
    """Raise `InputError` if a run's input does not match the workflow's schema."""
    if schema is not None and (problems := _problems(schema, values, "input")):
        raise InputError(f'the input does not fit "{workflow}". {" ".join(problems)}')


def check_payload(signal: str, schema: JsonObject | None, payload: Json) -> None:
    """Raise `InputError` if a signal's payload does not match the schema of its wait."""
    if schema is not None and (problems := _problems(schema, payload, "payload")):
        raise InputError(f'the payload does not fit the signal "{signal}". {" ".join(problems)}')


def defaults_in(schema: JsonObject) -> JsonObject:
    """Return the default of each property of an object's schema that has one."""
    # The schema of a recursive model is only a reference to its definition.
    if reference := str(schema.get("$ref", "")).removeprefix("#/$defs/"):
        schema = schema.get("$defs", {}).get(reference, schema)
    properties = schema.get("properties", {}) if isinstance(schema, dict) else {}
    return {
        name: member["default"]
        for name, member in properties.items()
        if isinstance(member, dict) and "default" in member
    }


def _problems(schema: JsonObject, value: Json, name: str) -> list[str]:
    from referencing.exceptions import Unresolvable

    validator = _validator_of(encode(schema))
    try:
        errors = islice(filter(_can_be_judged, validator.iter_errors(value)), _MAX_PROBLEMS)
        return [_describe(error, schema, value, name) for error in errors]
    except (Unresolvable, RecursionError):
        return ["its schema has a $ref that leads nowhere or is circular. Fix the schema."]


@lru_cache(maxsize=256)
def _validator_of(schema_text: str) -> Any:
    from referencing import Registry

    schema = decode(schema_text)
    validator_class = _passing_sealed_secrets(_validator_class(schema))
    # The registry is empty, so that no reference is ever fetched.
    return validator_class(schema, registry=Registry(), format_checker=_format_checker())


def _can_be_judged(error: "ValidationError") -> bool:
    """Of a secret that is already sealed, only the type is known."""
    return type(error.instance) is not SealedSecret or error.validator == "type"


def _describe(error: "ValidationError", schema: JsonObject, value: Json, name: str) -> str:
    path = ".".join(str(part) for part in error.absolute_path) or name
    masked = convert_secret_fields(schema, value, lambda *_: MASK)
    for step in error.absolute_path:
        masked = masked[step]
    message = error.message.replace(repr(error.instance), repr(masked))
    return f"{path}: {shortened(message, _MAX_PROBLEM_LENGTH)}."


@cache
def _passing_sealed_secrets(validator_class: Any) -> Any:
    """Return a validator class that does not test a sealed secret's mask."""
    from jsonschema.validators import extend

    def check(keyword: str, validator: Any, expected: Json, value: Json, schema: Json) -> Any:
        if type(value) is SealedSecret:
            return ()
        return validator_class.VALIDATORS[keyword](validator, expected, value, schema)

    checks = {keyword: partial(check, keyword) for keyword in ("minLength", "maxLength", "pattern")}
    return extend(validator_class, checks)  # type: ignore[no-untyped-call]


@cache
def _format_checker() -> "FormatChecker":
    """Return a checker that knows the same formats whichever optional packages are installed."""
    from jsonschema import FormatChecker

    checker = FormatChecker(_BUILT_IN_FORMATS)
    for name, python_type in _PYDANTIC_FORMATS.items():
        register = checker.checks(name, raises=ValueError)
        register(partial(_check_format, TypeAdapter(python_type)))
    return checker


def _check_format(adapter: TypeAdapter[Any], value: Json) -> bool:
    """Return True, or raise `ValueError` for text in the wrong format. Only text has a format."""
    if isinstance(value, str):
        adapter.validate_python(value)
    return True


def _validator_class(schema: JsonObject) -> Any:
    """Return the validator class for the dialect that the schema's `$schema` names."""
    from jsonschema.validators import Draft202012Validator, validator_for

    # The schema may not have been checked yet, so its `$schema` may not be text.
    dialect = str(schema.get("$schema"))
    return validator_for({"$schema": dialect}, default=Draft202012Validator)


def _references(schema: Json) -> Iterator[str]:
    """Yield every `$ref` in a schema."""
    if isinstance(schema, dict):
        if isinstance(schema.get("$ref"), str):
            yield schema["$ref"]
        for value in schema.values():
            yield from _references(value)
    elif isinstance(schema, list):
        for item in schema:
            yield from _references(item)
