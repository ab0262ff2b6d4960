"""Builds the query services."""

from ...application.queries.audit import AuditQueries
from ...application.queries.definitions import DefinitionQueries
from ...application.queries.entities import EntityQueries
from ...application.queries.feed import FeedQueries
from ...application.queries.health import HealthQueries
from ...application.queries.history_health import HistoryHealth
from ...application.queries.items import ItemQueries
from ...application.queries.limits import LimitQueries
from ...application.queries.output import OutputQueries
from ...application.queries.packages import PackageQueries
from ...application.queries.reactors import ReactorQueries
from ...application.queries.retries import RetryQueries
from ...application.queries.run_reader import RunReader
from ...application.queries.runs import RunQueries
from ...application.queries.search import RunSearch
from ...application.queries.selections import SelectionQueries
from ...application.queries.sources import SourceQueries
from ...application.queries.staffing import Staffing
from ...application.queries.streams import StreamQueries
from ...application.queries.verification import VerificationQueries
from ...application.queries.workflows import WorkflowQueries
from ...application.services import Queries
from ...application.sources.factory import SourceFactory
from ..sources.discovery import source_types
from .core import CoreWiring


class QueryWiring:
    """Only the wiring sees this."""

    def __init__(self, core: CoreWiring) -> None:
        store = core.store
        session = core.session
        plans = core.plans
        shared = core.shared
        history = core.history
        finder = history.finder
        paused = core.paused
        streams = StreamQueries(session, history.events, store.maintenance, history.binding)
        search = RunSearch(session, store.index, store.maintenance, history.runs, finder, streams)
        reader = self.reader = RunReader(session, store.notifications, streams, search, plans)
        feed = FeedQueries(session, history.feed, history.events)
        workflows = WorkflowQueries(
            session, store.catalog, store.leases, plans, search, finder, reader, paused
        )
        staffing = self.staffing = Staffing(session, store.leases, plans, paused)
        output = OutputQueries(session, store.outputs, history.binding, reader)
        retries = self.retries = RetryQueries(
            session, history.runs, finder, search, streams, core.successors
        )
        self.source_factory = SourceFactory(
            session, store.catalog, source_types, feed.subscribe_internally, reader.fold
        )
        self.queries = Queries(
            runs=RunQueries(
                session,
                staffing,
                core.files,
                streams,
                search,
                reader,
                retries,
                output,
                plans,
                shared,
                core.successors,
            ),
            search=search,
            selections=SelectionQueries(session, finder, reader, streams),
            output=output,
            limits=LimitQueries(session, store.limits, workflows),
            streams=streams,
            entities=EntityQueries(session, store.entities, store.catalog, plans, shared, streams),
            workflows=workflows,
            definitions=DefinitionQueries(
                session, store.catalog, plans, staffing, finder, reader, paused
            ),
            items=ItemQueries(session, shared, streams, search, core.triggers),
            sources=SourceQueries(shared, streams, self.source_factory),
            reactors=ReactorQueries(session, store.index, shared, streams),
            packages=PackageQueries(shared),
            audit=AuditQueries(session, streams, finder, plans),
            verification=VerificationQueries(
                session,
                core.files,
                history.events,
                streams,
                plans,
                history.binding,
                history.retainer,
            ),
            feed=feed,
            health=HealthQueries(
                session,
                store.health,
                store.leases,
                store.queue,
                store.outbox,
                search,
                workflows,
                staffing,
                plans,
                HistoryHealth(
                    session,
                    store.feed,
                    store.leases,
                    store.retention,
                    history.binding,
                    history.policies,
                    search,
                ),
            ),
        )
