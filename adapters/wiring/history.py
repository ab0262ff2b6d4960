"""Builds the parts that copy to the history database, and that read from both stores."""

from collections.abc import Callable

from ...application.history.binding import HistoryBinding
from ...application.history.copier import Copier
from ...application.history.counts import MovedRunCounter
from ...application.history.ended_runs import EndedRuns
from ...application.history.events import AllEvents
from ...application.history.expiry import Expiry
from ...application.history.feed import WholeFeed
from ...application.history.key_generations import KeyGenerations
from ...application.history.mover import Mover
from ...application.history.policy import RetentionPolicies
from ...application.history.reconciler import Reconciler
from ...application.history.records import RecordCopier
from ...application.history.removal import RunRemover
from ...application.history.retainer import PartitionParts, Retainer
from ...application.history.runs import AllRuns
from ...application.plans import PlanCache
from ...application.search.finder import RunFinder
from ...application.search.lag import LagReader
from ...application.search.redis_rows import RedisRows
from ...application.session import StoreSession
from ...domain.retention import RetentionPolicy
from ..history.database import SqlHistoryDatabase
from ..redis.store import RedisStore
from ..settings import Settings


class HistoryWiring:
    """Only the wiring sees this."""

    def __init__(
        self,
        settings: Settings,
        store: RedisStore,
        session: StoreSession,
        plans: PlanCache,
        read_own_policy: Callable[[], RetentionPolicy | None],
    ) -> None:
        self._store = store
        self._session = session
        self._plans = plans
        self._database = None
        if settings.history:
            self._database = SqlHistoryDatabase(settings.history, settings.namespace)
        self.binding = HistoryBinding(session, store.retention, store.events, self._database)
        self.policies = RetentionPolicies(session, store.leases, read_own_policy)
        self.events = AllEvents(store.events, store.maintenance, store.records, self.binding)
        self.feed = WholeFeed(store.feed, self.binding)
        self.runs = AllRuns(
            session, store.index, store.maintenance, store.retention, self.binding, self.events
        )
        self.finder = RunFinder(
            session,
            store.index,
            self.binding,
            self.runs,
            LagReader(session, store.feed, store.retention, self.binding),
            RedisRows(store.events, plans),
        )
        self.remover = RunRemover(store.events, store.maintenance)
        self.key_generations = KeyGenerations(session, store.retention)
        self.retainer = self._new_retainer()
        self.counter = MovedRunCounter(store.retention, store.index, self.retainer)

    def close(self) -> None:
        """Close the connections to the database."""
        if self._database:
            self._database.close()

    def _new_retainer(self) -> Retainer:
        store = self._store
        session = self._session
        expiry = Expiry(
            session,
            store.events,
            store.feed,
            self.feed,
            store.catalog,
            store.records,
            store.retention,
            self._plans,
            self.remover,
            self.key_generations,
        )
        return Retainer(
            session,
            store.feed,
            store.retention,
            self.binding,
            self.policies,
            Reconciler(session, store.events, store.feed, store.maintenance),
            RecordCopier(store.records, self._plans),
            expiry,
            self._new_parts,
        )

    def _new_parts(self, partition: int) -> PartitionParts:
        store = self._store
        parts = PartitionParts(EndedRuns(partition, store.retention, store.index))
        if self._database:
            shared = (self._database, self._session, store.events, store.feed, store.retention)
            parts.copier = Copier(partition, *shared, self._plans, self.policies)
            parts.mover = Mover(partition, *shared, store.outputs, self.binding, parts.ended_runs)
        return parts
