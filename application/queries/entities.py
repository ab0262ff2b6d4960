"""Reads entities and their types. None of it needs their code."""

from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import datetime
from functools import partial

from ...domain.entities.requests import check_type_name, checked_entity_stream
from ...domain.entities.state import FoldedEntity
from ...domain.errors import ArchivedError, ErasedError, InputError, NotFoundError
from ...domain.events import Event, decode_event
from ...domain.times import parse_moment
from ...domain.wording import quote, suggestion
from ...projections.entity_state import (
    Conditions,
    EntityState,
    EntityType,
    entity_state_of,
    meets,
    parse_conditions,
    status_diagram,
)
from ...projections.history import Moment
from ..code.entities import COMMAND_TASK, WORKFLOW_PREFIX
from ..commit.shared_streams import SharedStreams
from ..concurrency import map_concurrently
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..ports.entity_index import EntityIndex
from ..session import StoreSession
from .streams import StreamQueries

_KEYS_PER_PAGE = 100


class EntityQueries:
    """The index has only keys, so a list with conditions folds each entity that it passes."""

    def __init__(
        self,
        session: StoreSession,
        index: EntityIndex,
        catalog: Catalog,
        plans: PlanCache,
        shared: SharedStreams,
        streams: StreamQueries,
    ) -> None:
        self._session = session
        self._index = index
        self._catalog = catalog
        self._plans = plans
        self._shared = shared
        self._streams = streams

    async def types(self) -> list[EntityType]:
        """Return each type that has an entity, or that a worker has had."""
        counts = await self._session.read(self._index.counts)
        workflows = await self._session.read(self._catalog.names)
        served = [name for name in workflows if name.startswith(WORKFLOW_PREFIX)]
        names = {*counts, *(name.removeprefix(WORKFLOW_PREFIX) for name in served)}
        return [await self._described(name, counts.get(name, 0)) for name in sorted(names)]

    async def type(self, name: str) -> EntityType:
        """Return one of those, or raise `NotFoundError`."""
        types = {one.name: one for one in await self.types()}
        if name not in types:
            hint = suggestion(name, types) or ' "wakeline entities" lists the types.'
            raise NotFoundError(f"there is no type of entity {quote(name)}.{hint}")
        return types[name]

    async def diagram(self, type_name: str, key: str | None = None, at: Moment = None) -> str:
        """Return a type's statuses in Mermaid's language. With a key, that entity's stands out."""
        kind = await self.type(type_name)
        if not kind.commands:
            raise NotFoundError(
                f"no worker has had the class {type_name}, so its rules are unknown."
            )
        if not kind.statuses:
            raise InputError(f'{type_name} has no "status" that is a Literal or an Enum.')
        state = {} if key is None else (await self.state(type_name, key, at)).state
        return status_diagram(kind, state.get("status"))

    async def state(self, type_name: str, key: str, at: Moment = None) -> EntityState:
        """Return where an entity stands or stood, or raise `NotFoundError`."""
        state = await self.state_or_new(type_name, key, at)
        if not state.position and at is None:
            await self.type(type_name)
            raise NotFoundError(f"there is no {type_name} with the key {quote(key)}.")
        return state

    async def state_or_new(self, type_name: str, key: str, at: Moment = None) -> EntityState:
        """Do the same, but give one that has had no command as it is, with no fields."""
        stream = checked_entity_stream(type_name, key)
        if at is None:
            return await self._shared.read(stream, partial(entity_state_of, key=key))
        moment = parse_moment(at)
        folded = FoldedEntity(stream)
        await self._session.open()
        try:
            await self._streams.fold_from_snapshot(folded, moment)
        except ArchivedError:
            if erasure := await self._shared.read(stream, lambda state: state.entity.erasure):
                when = f"at {erasure['time']}: {quote(erasure['reason'], 200)}"
                raise ErasedError(f"that part of its history was erased {when}.") from None
            raise
        if isinstance(moment, int) and moment != folded.position:
            raise InputError(f"{type_name} {quote(key)} has no position {moment}.")
        return entity_state_of(folded, key)

    async def events(self, type_name: str, key: str) -> list[Event]:
        """Return an entity's events so far."""
        stream = checked_entity_stream(type_name, key)
        pages = self._streams.pages(stream)
        return [decode_event(stream, event) async for page in pages for event in page]

    async def find(
        self,
        type_name: str,
        where: Conditions = None,
        *,
        refused: bool = False,
        at: Moment = None,
        after: str = "",
        limit: int | None = None,
    ) -> list[EntityState]:
        """Return the entities after a key whose fields have some values, in the order of keys."""
        conditions = parse_conditions(where)
        if at is not None and not isinstance(parse_moment(at), datetime):
            raise InputError("each entity has positions of its own. List them at a time.")
        if limit is not None and (type(limit) is not int or limit < 1):
            raise InputError(f"the limit must be 1 or more, not {quote(limit)}.")
        found = []
        async for entity in self.scan(type_name, at, after):
            if meets(entity, conditions) and (entity.refusals or not refused):
                found.append(entity)
                if len(found) == limit:
                    break
        return found

    async def scan(
        self, type_name: str, at: Moment = None, after: str = ""
    ) -> AsyncIterator[EntityState]:
        """Yield every entity of a type that existed at a time."""

        async def read(key: str) -> EntityState | None:
            with suppress(ArchivedError):
                return await self.state_or_new(type_name, key, at)
            return None

        check_type_name(type_name)
        while keys := await self._session.read(self._index.keys, type_name, after, _KEYS_PER_PAGE):
            for entity in await map_concurrently(read, keys):
                if entity and entity.position:
                    yield entity
            after = keys[-1]

    async def _described(self, name: str, count: int) -> EntityType:
        try:
            plan = await self._plans.named(WORKFLOW_PREFIX + name)
            rules = plan.body(COMMAND_TASK)["with"]
            return EntityType(name, count, rules["statuses"], rules["commands"])
        except LookupError:
            return EntityType(name, count, [], {})
