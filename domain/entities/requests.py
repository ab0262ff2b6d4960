"""A command to an entity, and what comes of it."""

from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError
from ..fields import check_name
from ..ids import ENTITY_PREFIX, check_key, derive_id
from ..values import Json, JsonObject
from ..wording import quote

MAX_TYPE_LENGTH = 80


class Request(NamedTuple):
    """A command, whether a caller, a step, another entity or a timer gives it."""

    type: str
    key: str
    command: str
    arguments: JsonObject
    id: str | None = None
    """Requests with the same id take effect once."""
    sender: JsonObject | None = None
    """The `run` and `step`, the `entity` or the `timer` that sends it, with a `position`.

    Nobody waits for such a command, so its refusal is recorded. Its `id` never expires.
    """
    since: str | None = None
    """When it may first have been given, if this may be a repeat."""

    @property
    def stream(self) -> str:
        """Return the id of the entity's stream."""
        return entity_stream(self.type, self.key)


class Outcome(NamedTuple):
    """What a command's method has done and asked for."""

    changes: Sequence[JsonObject]
    reply: Json
    effects: Sequence[JsonObject]
    """Each has `start` and `input`, `publish` and `payload`, or `send` and a command's fields."""
    timers: JsonObject
    """By name: the `due`, `command` and `arguments` of each that is set, or None to drop it."""


def entity_stream(type_name: str, key: str) -> str:
    """Return the id of an entity's stream. It does not give the key away, which can be erased."""
    return f"{ENTITY_PREFIX}{type_name}.{derive_id(key)}"


def checked_entity_stream(type_name: object, key: object) -> str:
    """Do the same for a type and a key that a user gave, or raise `InputError`."""
    return entity_stream(check_type_name(type_name), check_entity_key(key))


def type_of_stream(stream: str) -> str:
    """Return the name of the type that an entity's stream is of."""
    return stream.removeprefix(ENTITY_PREFIX).rpartition(".")[0]


def check_entity_key(key: object) -> str:
    """Return an entity's key, or raise `InputError`."""
    if not isinstance(key, str):
        raise InputError(f"an entity's key is text, not {quote(key)}.")
    check_key(key)
    return key


def check_type_name(name: object) -> str:
    """Return the name of a type of entity, or raise `InputError`."""
    try:
        if isinstance(name, str) and len(name) <= MAX_TYPE_LENGTH:
            return check_name(name)
    except ValueError:
        pass
    raise InputError(
        f"a type of entity is named by up to {MAX_TYPE_LENGTH} letters, digits, or the marks "
        f"_ . -, not by {quote(name)}."
    )
