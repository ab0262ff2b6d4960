"""A handle on one entity, for sync callers."""

from collections.abc import Awaitable, Callable
from typing import Concatenate, Generic, Self, TypeVar

from ...domain.entities.requests import check_entity_key
from ...domain.events import Event
from ...domain.ids import check_key
from ...projections.history import Moment
from ..entities.entity import E, spec_of
from ..workflows.workflow import P
from .async_entity import AsyncEntityHandle
from .portal import Portal

_R = TypeVar("_R")


class EntityHandle(Generic[E]):
    """One entity. It exists once it has had a command, and has its defaults until then."""

    def __init__(
        self, portal: Portal, entity: type[E], key: str, request_id: str | None = None
    ) -> None:
        self.key = check_entity_key(key)
        self._portal = portal
        self._class = entity
        self._name = spec_of(entity).name
        self._request_id = request_id

    def __repr__(self) -> str:
        return f"EntityHandle({self._name}, {self.key!r})"

    def options(self, *, key: str | None = None) -> Self:
        """Return a handle whose call has a key. For a day, a repeat gives the first reply."""
        check_key(key)
        return type(self)(self._portal, self._class, self.key, key)

    def call(
        self, command: Callable[Concatenate[E, P], _R], /, *args: P.args, **kwargs: P.kwargs
    ) -> _R:
        """Give a command, and return its reply once it is stored, or raise `Refuse`."""
        return self._call(lambda handle: handle.call(command, *args, **kwargs))

    def state(self, at: Moment = None) -> E:
        """Return a copy of the entity as it is, or as it was at a position or a time."""
        return self._call(lambda handle: handle.state(at))

    def history(self) -> list[Event]:
        """Return the entity's events so far."""
        return self._call(AsyncEntityHandle.history)

    def erase(self, *, reason: str) -> None:
        """Remove its state and its history from both stores, for good. It is then as if new."""
        self._call(lambda handle: handle.erase(reason=reason))

    def _call(self, function: Callable[[AsyncEntityHandle[E]], Awaitable[_R]]) -> _R:
        return self._portal.call(
            lambda connection: function(
                AsyncEntityHandle(connection, self._class, self.key, self._request_id)
            )
        )
