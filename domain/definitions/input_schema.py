"""A workflow's `input`: a JSON Schema, which any client can check. Its library loads late."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from functools import cache, partial
from itertools import islice
from typing import Any

from pydantic import AnyUrl, BaseModel, TypeAdapter

from ..errors import InputError
from ..values import Json, JsonObject, as_json
from ..wording import quote, shortened

_MOST_PROBLEMS, _LONGEST_PROBLEM = 10, 200


def as_schema(value: Any) -> JsonObject:
    """Return a schema, or that of a pydantic model, or raise `ValueError`."""
    import jsonschema

    if isinstance(value, type) and issubclass(value, BaseModel):
        value = value.model_json_schema()
    if not isinstance(value, dict):
        raise ValueError(f"it must be a JSON Schema or a pydantic model, not {quote(value)}")
    schema: JsonObject = as_json(value)
    try:
        _dialect(schema).check_schema(schema)
    except jsonschema.SchemaError as error:
        raise ValueError(f"it is no JSON Schema: {error.message[:_LONGEST_PROBLEM]}") from None
    for reference in _references(schema):
        if not reference.startswith("#"):
            raise ValueError(f"it refers to {quote(reference)}, outside itself. Copy that part in")
    return schema


def check_input(workflow: str, schema: JsonObject | None, values: JsonObject) -> None:
    """Raise `InputError` unless an input fits a schema."""
    if schema is None:
        return
    from referencing import Registry
    from referencing.exceptions import Unresolvable

    dialect = _dialect(schema)
    # An empty registry, so that no reference is ever fetched.
    validator = dialect(schema, registry=Registry(), format_checker=_formats())
    try:
        problems = [
            f"{'.'.join(map(str, one.absolute_path)) or 'input'}: "
            f"{shortened(one.message, _LONGEST_PROBLEM)}."
            for one in islice(validator.iter_errors(values), _MOST_PROBLEMS)
        ]
    except (Unresolvable, RecursionError):
        problems = ["its schema has a $ref that leads nowhere, or round in a circle. Mend it."]
    if problems:
        raise InputError(f'the input does not fit "{workflow}". {" ".join(problems)}')


@cache
def _formats() -> Any:
    """Return a checker that knows the same formats whatever else is installed."""
    from jsonschema import FormatChecker

    def check(adapter: TypeAdapter[Any], value: Json) -> bool:
        return not isinstance(value, str) or adapter.validate_python(value) is not None

    checker = FormatChecker(("date", "email", "ipv4", "ipv6", "regex", "uuid"))
    kinds = {"date-time": datetime, "time": time, "duration": timedelta, "uri": AnyUrl}
    for name, kind in kinds.items():
        checker.checks(name, ValueError)(partial(check, TypeAdapter(kind)))
    return checker


def _dialect(schema: JsonObject) -> Any:
    from jsonschema.validators import Draft202012Validator, validator_for

    named = {"$schema": str(schema.get("$schema"))}
    return validator_for(named, default=Draft202012Validator)


def _references(schema: Json) -> Iterator[str]:
    if isinstance(schema, dict) and isinstance(schema.get("$ref"), str):
        yield schema["$ref"]
    for part in (
        schema.values() if isinstance(schema, dict) else schema if type(schema) is list else ()
    ):
        yield from _references(part)
