"""Builds what all services stand on: the store, the commit path and the outbox."""

from collections.abc import Awaitable, Callable
from functools import partial

import anyio

from ...application.commands.publications import PublicationCommands
from ...application.commit.committer import Committer
from ...application.commit.observers import CommitObservers
from ...application.commit.run_decisions import RunDecisions
from ...application.commit.shared_streams import SharedStreams
from ...application.entities.decisions import EntityDecisions
from ...application.history.keyed_events import KeyedEvents
from ...application.history.publications import PublicationReader
from ...application.history.successors import Successors
from ...application.outbox.children import ChildRuns
from ...application.outbox.entities import EntityRelay, Send
from ...application.outbox.event_waits import EventWaits
from ...application.outbox.groups import GroupPlaces
from ...application.outbox.limits import LimitClaims
from ...application.outbox.publications import PublicationRelay
from ...application.outbox.relay import OutboxRelay
from ...application.outbox.restoration import Restoration
from ...application.outbox.starts import StartRelay
from ...application.paused_workflows import PausedWorkflows
from ...application.payloads import PayloadValidator
from ...application.plans import PlanCache
from ...application.session import StoreSession
from ...application.trigger_registry import TriggerRegistry
from ...domain.runs.commands import CreateRun
from ..configuration import read_configuration
from ..embedded.server import EmbeddedLocator
from ..files.export_files import LocalExportFiles
from ..redis.credentials import password_file_reader
from ..redis.locators import Locator, UrlLocator
from ..redis.store import RedisStore
from ..redis.urls import parse_url
from ..settings import Settings
from ..values.secret_keys import secret_keys
from .history import HistoryWiring


class CoreWiring:
    """Only the wiring sees this."""

    create_run: Callable[[str, CreateRun, str], Awaitable[object]]
    """It is set once the commands are built, since those need the outbox in turn."""
    send_to_entity: Send
    """So is this."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.read_configuration = partial(read_configuration, settings.config)
        self._locator = _locator_for(settings)
        self.store = RedisStore(settings, self._locator)
        self.files = LocalExportFiles(settings.audit_key)
        self.payloads = PayloadValidator(settings.max_payload, secret_keys())
        self._wire_commit_path()
        self._wire_outbox()

    async def close(self) -> None:
        """Finish what is on its way, close the connections, and let the embedded server go."""
        try:
            with anyio.CancelScope(shield=True):
                await self.relay.close()
                await self.committer.close()
                await self.store.close()
        finally:
            self.history.close()
            self._locator.release()

    def _wire_commit_path(self) -> None:
        store = self.store
        session = self.session = StoreSession(store)
        self.observers = CommitObservers()
        self.plans = PlanCache(session, store.catalog)
        self.paused = PausedWorkflows(session, store.catalog)
        self.triggers = TriggerRegistry(
            session, store.catalog, store.feed, lambda: self.read_configuration().triggers()
        )
        history = self.history = HistoryWiring(
            self.settings,
            store,
            session,
            self.plans,
            lambda: self.read_configuration().retention(),
        )
        committer = self.committer = Committer(
            session, store.events, history.events, self.plans, self.paused, self.observers
        )
        self.run_decisions = RunDecisions(session, committer, history.events, self.plans)
        self.successors = Successors(session, store.index, history.events)
        self.shared = SharedStreams(session, committer)

    def _wire_outbox(self) -> None:
        store = self.store
        session = self.session
        committer = self.committer
        shared = self.shared
        events = self.history.events
        keyed = self.keyed_events = KeyedEvents(session, events, store.stream_index)
        publications = PublicationReader(keyed)
        self.publishing = PublicationCommands(session, store.catalog, shared, keyed, self.payloads)
        self.entities = EntityDecisions(session, shared, keyed, self.settings.max_payload)
        self.groups = GroupPlaces(session, store.outbox, committer, shared)
        self.owed_starts = StartRelay(
            session, shared, events, self.plans, lambda *start: self.create_run(*start)
        )
        limits = LimitClaims(session, store.limits, store.outbox, committer)
        waits = EventWaits(session, store.outbox, store.waiters, publications, committer, shared)
        self.relay = OutboxRelay(
            session,
            store.outbox,
            store.notifications,
            committer,
            ChildRuns(session, self.run_decisions, events, self.successors, self.plans),
            limits,
            self.groups,
            waits,
            PublicationRelay(session, store.outbox, publications, shared, self.owed_starts, waits),
            EntityRelay(
                session,
                store.outbox,
                shared,
                self.owed_starts,
                self.publishing.publish,
                lambda *request: self.send_to_entity(*request),
            ),
        )
        self.restoration = Restoration(limits, self.groups, keyed)
        self.observers.on_commit.append(self.relay.on_commit)


def _locator_for(settings: Settings) -> Locator:
    if not settings.url:
        return EmbeddedLocator(settings.data)
    provider = settings.credential_provider
    if provider is None and settings.password_file:
        provider = password_file_reader(settings.password_file)
    return UrlLocator(parse_url(settings.url, provider))
