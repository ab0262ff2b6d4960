"""What the engine needs of an entity's class."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

from ...domain.entities.requests import Outcome, Request
from ...domain.entities.state import FoldedEntity
from ...domain.values import JsonObject

WORKFLOW_PREFIX = "wakeline.entity."
"""With a type's name, it names the workflow by which a process without the class commands one."""

COMMAND_TASK = "command"
"""The one task of that workflow. Its `with` holds the type's `statuses` and `commands`."""


class Decided(NamedTuple):
    """A command's outcome, with the classes of the entities that it sends to."""

    outcome: Outcome
    receivers: Sequence["EntityCode"]


class EntityCode(Protocol):
    """One type of entity."""

    name: str

    @property
    def command_names(self) -> Collection[str]:
        """Return the names of its commands."""

    def sealed(self, request: Request, max_payload: int) -> JsonObject:
        """Return a request's arguments, with those sealed that the command declares secret."""

    def has_arguments(self, request: Request, arguments: JsonObject) -> bool:
        """Return whether a request's command would get the same from these stored arguments."""

    def decide(self, request: Request, state: FoldedEntity, max_payload: int) -> Decided:
        """Call a command on a copy of a state, or raise `Refuse` or `InputError`."""
