"""The field types that definitions share. They take a value as people write it."""

import unicodedata
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
)

from .times import parse_duration
from .values import escape_surrogates
from .wording import quote

_T = TypeVar("_T")
MAX_NAME_LENGTH = 200


class Model(BaseModel):
    """A frozen record that refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", defer_build=True, use_attribute_docstrings=False
    )


def check_name(name: str) -> str:
    """Return the name of a workflow or task, or raise `ValueError` saying what one may hold."""
    letters = name.replace("_", "a").replace(".", "a").replace("-", "a")
    # Many scripts write their vowels as combining marks, which `isalnum` does not count.
    if not 0 < len(name) <= MAX_NAME_LENGTH or not (
        letters.isalnum() or all(unicodedata.category(letter)[0] in "LMN" for letter in letters)
    ):
        raise ValueError(
            f"{quote(name)} is not a valid name. "
            f"Use 1 to {MAX_NAME_LENGTH} letters, digits, or the marks _ . -"
        )
    return name


def _positive(seconds: float) -> float:
    if not seconds:
        raise ValueError("it must be longer than zero. Leave it out for no limit")
    return seconds


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _without_repeats(values: tuple[_T, ...]) -> tuple[_T, ...]:
    return tuple(dict.fromkeys(values))


def lower_case(value: Any) -> Any:
    """Let a fixed word be written in any letter case."""
    return value.strip().lower() if isinstance(value, str) else value


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"it must be a whole number, not {quote(value)}")
    return value


Name = Annotated[str, AfterValidator(check_name)]
Text = Annotated[str, AfterValidator(escape_surrogates)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_no_boolean)]
Duration = Annotated[
    float, PlainValidator(parse_duration), WithJsonSchema({"type": ["number", "string"]})
]
PositiveDuration = Annotated[Duration, AfterValidator(_positive)]
Names = Annotated[
    tuple[str, ...],
    BeforeValidator(_as_list, json_schema_input_type=str | list[str]),
    AfterValidator(_without_repeats),
]
"""One name or a list of them."""
