"""The commands that define, enable, disable and delete sources."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

from ...domain.conversion import as_json
from ...domain.definitions.plan import Plan
from ...domain.errors import InputError, NotFoundError, RefusedError
from ...domain.ids import derive_id
from ...domain.sources.definition import SOURCES, SourceDefinition, check_tick_input, schedule_of
from ...domain.sources.state import SourcesState
from ...domain.values import JsonObject
from ...domain.wording import quote
from ..commit.shared_streams import SharedStreams
from ..fleet import sources_subject
from ..logs import logger
from ..payloads import PayloadValidator
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..ports.feed import Feed
from ..queries.sources import SourceQueries
from ..session import StoreSession
from ..sources.factory import OwnSources, SourceFactory, subscriber_of
from ..sources.strategies import HIDDEN_SECRET

_Precondition = Callable[[SourcesState], object]
"""Raises if the sources are not as a command needs them."""


class SourceCommands:
    """Manages sources, for operators and for the files and packages that declare them."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        feed: Feed,
        shared: SharedStreams,
        plans: PlanCache,
        payloads: PayloadValidator,
        factory: SourceFactory,
        sources: SourceQueries,
        read_own: Callable[[], OwnSources | None],
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._feed = feed
        self._shared = shared
        self._plans = plans
        self._payloads = payloads
        self._factory = factory
        self._sources = sources
        self._read_own = read_own
        self._names_in_conflict: set[str] = set()

    async def create(self, name: str, definition: SourceDefinition, actor: str) -> None:
        """Create a source, or raise `RefusedError` if the name is taken."""

        def require_new(state: SourcesState) -> None:
            if state[name].exists:
                raise RefusedError(
                    f'the source "{name}" exists. Change it, or choose another name.'
                )

        await self._check(name, definition)
        await self._define(name, definition, None, require_new, actor)

    async def update(self, name: str, definition: SourceDefinition, actor: str) -> None:
        """Replace a source's definition, or raise `NotFoundError`."""
        await self._check(name, definition)
        await self._define(name, definition, None, lambda state: state.existing(name), actor)

    async def set_enabled(self, name: str, enabled: bool, actor: str) -> None:
        """Enable or disable a source."""

        def decide(state: SourcesState) -> None:
            state.existing(name).set_enabled(enabled)

        await self._shared.change(SOURCES, decide, actor)
        if not enabled:
            await self._unsubscribe(name)

    async def delete(self, name: str, actor: str) -> None:
        """Delete a source. Work that it has stored is still started."""

        def decide(state: SourcesState) -> None:
            state.existing(name).delete()

        await self._shared.change(SOURCES, decide, actor)
        await self._session.write(self._catalog.set_secret, name, None)
        await self._unsubscribe(name)

    def own(self) -> OwnSources | None:
        """Return the sources of this process's own file, if it has any."""
        return self._read_own()

    async def publish_file(self, declared: OwnSources, actor: str) -> None:
        """Publish a file's sources, in place of those of any other release of that file.

        A release in another folder is known by having a source of the same name.
        """
        files = {name for name, _ in await self._session.read(self._catalog.registrations)}
        releases = {
            source.origin
            for source in await self._sources.aggregates()
            if source.exists
            and source.id in declared.definitions
            and sources_subject(source.origin or "") in files
        }
        await self.publish(declared, actor, releases)

    async def publish(
        self, declared: OwnSources, actor: str, other_origins: Collection[str | None] = ()
    ) -> None:
        """Define the sources of a file or a package, and delete those that it no longer has."""
        for name, definition in declared.definitions.items():
            await self._check(name, definition)
        # Deleting comes first, since defining hides which other origins the sources had.
        origins = {declared.origin, *other_origins}
        for source in await self._sources.aggregates():
            is_from_there = source.exists and source.origin in origins
            if is_from_there and source.id not in declared.definitions:
                with suppress(NotFoundError):  # Another process has deleted it meanwhile.
                    await self.delete(source.id, actor)
        for name, definition in declared.definitions.items():
            await self._define(name, definition, declared.origin, lambda _: None, actor)

    async def publish_schedules(self, plans: Sequence[Plan], actor: str) -> None:
        """Give each workflow with a `schedule` its source, and delete that of each without."""
        sources = {
            source.id: source for source in await self._sources.aggregates() if source.exists
        }
        for plan in plans:
            source = sources.get(plan.name)
            definition = schedule_of(plan)
            origin = _origin_of_schedule(plan.name)
            if source and source.origin != origin:
                if definition and plan.name not in self._names_in_conflict:
                    self._names_in_conflict.add(plan.name)
                    cure = "rename or delete that source"
                    logger().error("a source has the name of a schedule", name=plan.name, cure=cure)
            elif definition != (source.definition if source else None):
                declared = {plan.name: definition} if definition else {}
                await self.publish(OwnSources(declared, origin), actor)

    async def delete_schedule(self, workflow: str, actor: str) -> None:
        """Delete the source of a workflow's `schedule`, if it has one."""
        await self.publish(OwnSources({}, _origin_of_schedule(workflow)), actor)

    async def _check(self, name: str, definition: SourceDefinition) -> None:
        self._factory.check(name, definition)
        try:
            plan = await self._plans.named(definition.workflow)
            if definition.plain_input and definition.trigger["type"] == "cron":
                check_tick_input(plan.definition, definition.input)
        except InputError as error:
            raise InputError(f"source {quote(name)}: {error}") from None

    async def _define(
        self,
        name: str,
        definition: SourceDefinition,
        origin: str | None,
        precondition: _Precondition,
        actor: str,
    ) -> None:
        fields = as_json(definition.model_dump(exclude_defaults=True), self._payloads.max_bytes)
        if (secret := _take_literal_secret(fields)) is not None:
            # The secret is stored first, so that the source is never without it. The check comes
            # before that, so that a refused command cannot overwrite another source's secret.
            await self._shared.change(SOURCES, precondition, actor)
            await self._session.write(self._catalog.set_secret, name, secret)

        def decide(state: SourcesState) -> bool:
            precondition(state)
            source = state[name]
            new_type = definition.trigger["type"]
            changes_type = source.exists and source.definition.trigger["type"] != new_type
            source.define(fields, origin)
            return source.is_enabled and not changes_type

        keeps_subscription = await self._shared.change(SOURCES, decide, actor)
        if not keeps_subscription:
            await self._unsubscribe(name)

    async def _unsubscribe(self, name: str) -> None:
        """Drop the source's cursor in the feed, which would hold runs back from the archive."""
        for partition in self._session.partitions:
            await self._session.write(self._feed.delete_cursor, partition, subscriber_of(name))


def _origin_of_schedule(workflow: str) -> str:
    return derive_id("schedule", workflow)


def _take_literal_secret(fields: JsonObject) -> str | None:
    """Take a literal secret out of a definition, since events are never changed, and return it."""
    secret = fields["trigger"].get("secret")
    if not isinstance(secret, str) or secret == HIDDEN_SECRET or secret.startswith("${"):
        return None
    fields["trigger"]["secret"] = HIDDEN_SECRET
    return secret
