"""Finds the parts of a JSON value that a JSON Schema declares to be secret.

pydantic gives `SecretStr` and `SecretBytes` the format `password`.
"""

from collections.abc import Callable, Iterator

from ..errors import Place
from ..values import Json, JsonObject

SECRET_FORMAT = "password"

ConvertSecret = Callable[[str, Place], Json]
"""Is given a secret field's text and its path, and returns what takes its place."""


def convert_secret_fields(schema: JsonObject, value: Json, convert: ConvertSecret) -> Json:
    """Return a value in which each non-empty text that may be a secret has been converted."""

    def walk(schemas: list[Json], part: Json, path: Place) -> Json:
        alternatives = list(_alternatives(schemas, schema))
        if not alternatives:
            return part
        if isinstance(part, dict):
            return {
                key: walk(_of_property(alternatives, key), item, (*path, key))
                for key, item in part.items()
            }
        if isinstance(part, list):
            return [
                walk(_of_item(alternatives, index), item, (*path, index))
                for index, item in enumerate(part)
            ]
        is_secret = any(one.get("format") == SECRET_FORMAT for one in alternatives)
        return convert(part, path) if is_secret and isinstance(part, str) and part else part

    return walk([schema], value, ())


def _alternatives(schemas: list[Json], root: JsonObject) -> Iterator[JsonObject]:
    """Yield these schemas, and all that they refer to or combine, each once."""
    unvisited = list(schemas)
    visited = set()
    while unvisited:
        schema = unvisited.pop()
        if not isinstance(schema, dict) or id(schema) in visited:
            continue
        visited.add(id(schema))
        yield schema
        if "$ref" in schema:
            unvisited.append(_resolve(schema["$ref"], root))
        for combination in ("anyOf", "oneOf", "allOf"):
            unvisited += schema.get(combination, ())


def _resolve(reference: str, root: JsonObject) -> Json:
    target: Json = root
    for step in reference.split("/")[1:]:
        target = target.get(step) if isinstance(target, dict) else None
    return target


def _of_property(schemas: list[JsonObject], key: str) -> list[Json]:
    found = []
    for schema in schemas:
        if key in schema.get("properties", ()):
            found.append(schema["properties"][key])
        else:
            found.append(schema.get("additionalProperties"))
            found += schema.get("patternProperties", {}).values()
    return found


def _of_item(schemas: list[JsonObject], index: int) -> list[Json]:
    found = []
    for schema in schemas:
        leading = schema.get("prefixItems", ())
        found.append(leading[index] if index < len(leading) else schema.get("items"))
    return found
