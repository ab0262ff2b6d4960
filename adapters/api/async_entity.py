"""A handle on one entity, for async callers."""

from collections.abc import Callable
from typing import Concatenate, Generic, Self, TypeVar, cast

from ...domain.entities.requests import Request, check_entity_key
from ...domain.events import Event
from ...domain.ids import check_key
from ...domain.values import copy
from ...projections.history import Moment
from ..entities.entity import E, spec_of
from ..workflows.workflow import P
from .connection import Connection

_R = TypeVar("_R")


class AsyncEntityHandle(Generic[E]):
    """One entity. It exists once it has had a command, and has its defaults until then."""

    def __init__(
        self, connection: Connection, entity: type[E], key: str, request_id: str | None = None
    ) -> None:
        self.key = check_entity_key(key)
        self._connection = connection
        self._class = entity
        self._spec = spec_of(entity)
        self._request_id = request_id

    def __repr__(self) -> str:
        return f"AsyncEntityHandle({self._spec.name}, {self.key!r})"

    def options(self, *, key: str | None = None) -> Self:
        """Return a handle whose call has a key. For a day, a repeat gives the first reply."""
        check_key(key)
        return type(self)(self._connection, self._class, self.key, key)

    async def call(
        self, command: Callable[Concatenate[E, P], _R], /, *args: P.args, **kwargs: P.kwargs
    ) -> _R:
        """Give a command, and return its reply once it is stored, or raise `Refuse`."""
        spec = self._spec
        settings = self._connection.settings
        own = spec.command_of(command)
        arguments = own.arguments_of(args, kwargs, settings.max_payload)
        request = Request(spec.name, self.key, own.name, arguments, self._request_id)
        reply = await self._connection.services.commands.entities.call(
            spec, request, settings.actor
        )
        return cast("_R", own.parameters.read_result(copy(reply)))

    async def state(self, at: Moment = None) -> E:
        """Return a copy of the entity as it is, or as it was at a position or a time."""
        entities = self._connection.services.queries.entities
        stored = await entities.state_or_new(self._spec.name, self.key, at)
        return cast("E", self._spec.load(self.key, stored.state))

    async def history(self) -> list[Event]:
        """Return the entity's events so far."""
        return await self._connection.services.queries.entities.events(self._spec.name, self.key)

    async def erase(self, *, reason: str) -> None:
        """Remove its state and its history from both stores, for good. It is then as if new."""
        erasure = self._connection.services.commands.entity_erasure
        await erasure.erase(self._spec.name, self.key, reason, self._connection.settings.actor)
