"""Puts restored streams into Redis, with their derived data."""

from collections.abc import AsyncIterable, Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from ...domain.entities.state import FoldedEntity
from ...domain.errors import HistoryError
from ...domain.events import NO_HASH, StoredEvent
from ...domain.reactors.reactor import ACTIVE
from ...domain.reactors.state import FoldedReactor
from ...domain.runs.commands import PauseRun
from ...domain.runs.decision import decide
from ...domain.runs.state import FoldedRun
from ...domain.sources.state import SourcesState
from ...domain.statuses import RUN_ACTIVE
from ...domain.stream import StreamState
from ...domain.stream_kinds import empty_state
from ...projections.record import JsonRecord
from ...projections.stream_updates import all_updates
from ..outbox.restoration import Restoration
from ..plans import PlanCache
from ..ports.event_store import Commit, EventStore
from ..ports.records import Records
from ..session import StoreSession


@dataclass
class Restored(JsonRecord):
    """What a restore did."""

    runs: int = 0
    unfinished: int = 0
    resumed: bool = False
    """Whether the three lists below have gone on, and were not paused or disabled."""
    active_runs: list[str] = field(default_factory=list)
    """The unfinished runs that were not paused before."""
    sources: list[str] = field(default_factory=list)
    """The sources that were enabled."""
    reactors: list[str] = field(default_factory=list)
    """The reactors that were not paused."""
    damaged: list[str] = field(default_factory=list)
    """Why each of some streams could not be restored whole."""
    entities: int = 0
    """How many entities had timers or effects. They have gone on if the lists above have."""


@dataclass
class Arrival:
    """What all streams of one restore share."""

    actor: str
    report: Restored


class StreamRestorer:
    """The feed is restored by itself, so it gets pointers only to the events that are new."""

    def __init__(
        self,
        session: StoreSession,
        events: EventStore,
        records: Records,
        plans: PlanCache,
        restoration: Restoration,
    ) -> None:
        self._session = session
        self._events = events
        self._records = records
        self._plans = plans
        self._restoration = restoration

    async def restore(
        self,
        arrival: Arrival,
        stream: str,
        pages: AsyncIterable[list[StoredEvent]],
        checkpoints: Mapping[str, str],
    ) -> None:
        """Store a stream. One that Redis already has, or has more of, is left as it is."""
        state: StreamState | None = empty_state(stream, self._session.audit_key)
        last = Commit(stream, 0, NO_HASH, is_restore=True)
        async for page in pages:
            if last.events:
                await self._store(last)
            position, head = _end_of(last)
            last = Commit(stream, position, head, page, is_restore=True)
            last.announced_from = page[-1].position + 1
            state = state and await self._fold(arrival, state, page)
        if not last.events:
            return
        if state is None:
            await self._store(last)
            return

        await self._session.require_format(state.required_format())
        has_paused = await self._hold(arrival, state)
        updates = all_updates(state)
        updates.checkpoints = dict(checkpoints)
        if has_paused:  # A resume starts any child that is missing.
            updates.outbox = [message for message in updates.outbox if message.kind != "child"]
            updates.watches = {}
        plan = state.first_plan if isinstance(state, FoldedRun) else None
        events = [*last.events, *state.confirm()]
        await self._store(replace(last, events=events, plan=plan, updates=updates))
        await self._restoration.complete(state, updates, arrival.actor)

    async def _fold(
        self, arrival: Arrival, state: StreamState, page: list[StoredEvent]
    ) -> StreamState | None:
        """Return the state after a page, or None if the stream is damaged."""
        try:
            if isinstance(state, FoldedRun) and not state.position:
                state.follow(await self._plans.pinned_by(state.id, page[0]))
            state.apply(page)
        except HistoryError as error:
            arrival.report.damaged.append(f"{state.id}: {error}")
            return None
        return state

    async def _hold(self, arrival: Arrival, state: StreamState) -> bool:
        """Note what in a stream would go on by itself, and stop that unless it is to resume."""
        report = arrival.report
        partition = self._session.partition_of(state.id)
        now = self._session.now(partition)
        state.begin(now, arrival.actor)
        held: dict[str, Callable[[], object]] = {}
        if isinstance(state, FoldedRun):
            report.unfinished += not state.run.ended_at
            if state.run.status in RUN_ACTIVE:
                report.active_runs.append(state.id)
                held[f"run:{state.id}"] = partial(decide, state, PauseRun(), now, arrival.actor)
        elif isinstance(state, SourcesState):
            for source in state.by_name.values():
                if source.is_enabled:
                    report.sources.append(source.id)
                    held[f"source:{source.id}"] = partial(source.set_enabled, False)
        elif isinstance(state, FoldedReactor) and state.reactor.status == ACTIVE:
            report.reactors.append(state.reactor.id)
            held[f"reactor:{state.reactor.id}"] = state.reactor.pause
        elif isinstance(state, FoldedEntity) and state.entity.acts_by_itself:
            report.entities += 1
            held[f"entity:{state.id}"] = state.entity.pause
        if report.resumed or not held:
            return False

        await self._session.write(
            self._records.put, partition, "held_by_restore", dict.fromkeys(held, "")
        )
        for stop in held.values():
            stop()
        return True

    async def _store(self, commit: Commit) -> None:
        partition = self._session.partition_of(commit.run)
        [result] = await self._session.write(self._events.commit, partition, [commit])
        if result.error:
            raise result.error


def _end_of(commit: Commit) -> tuple[int, str]:
    if commit.events:
        return commit.events[-1].position, commit.events[-1].hash
    return commit.position, commit.head
