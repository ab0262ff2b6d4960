"""Makes the object that does a source's work, from its definition."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ...domain.errors import InputError
from ...domain.fields import check_name
from ...domain.sources.definition import SourceDefinition, check_prompt
from ...domain.wording import choices, quote
from .strategies import SourceContext, SourceType


class OwnSources(NamedTuple):
    """The `sources:` of a file or a package, and a digest that stands for it."""

    definitions: Mapping[str, SourceDefinition]
    origin: str


class SourceKit(NamedTuple):
    """What the outside world provides."""

    types: Callable[[], Mapping[str, SourceType]]
    own: Callable[[], OwnSources | None]


def build(
    types: Mapping[str, SourceType], definition: SourceDefinition, context: SourceContext
) -> Any:
    """Return the object that does a source's work, or raise `InputError` saying what is wrong."""
    settings = {key: value for key, value in definition.trigger.items() if value is not None}
    kind = settings.pop("type", None)
    if not isinstance(kind, str) or kind not in types:
        hint = choices(str(kind), sorted(types))
        raise InputError(f"{quote(kind)} is no type of source.{hint}")
    try:
        made = types[kind](settings, context)
    except Exception as error:  # It is anybody's code.
        raise InputError(f"its trigger is not valid: {error}") from None
    check_prompt(definition.prompt, getattr(made, "variables", ()))
    return made


def check_source(types: Mapping[str, SourceType], name: str, definition: SourceDefinition) -> None:
    """Raise `InputError`, naming the source, unless it could be built."""
    try:
        build(types, definition, SourceContext(check_name(name), definition.poll_interval))
    except ValueError as error:
        raise InputError(f"source {quote(name)}: {error}") from None
