"""Makes all derived data again from the streams."""

from dataclasses import dataclass, field
from functools import partial

from ...domain.errors import HistoryError, NotFoundError
from ...domain.ids import is_shared_stream
from ...domain.stream import StreamState
from ...domain.stream_kinds import empty_state
from ...projections.record import JsonRecord
from ...projections.stream_updates import all_updates
from ..concurrency import map_concurrently
from ..history.counts import MovedRunCounter
from ..outbox.restoration import Restoration
from ..ports.event_store import Commit, CommitStatus, EventStore
from ..ports.maintenance import Maintenance
from ..queries.run_reader import RunReader
from ..queries.streams import StreamQueries
from ..session import StoreSession

_BATCH_SIZE = 64


@dataclass
class Rebuilt(JsonRecord):
    """What a rebuild did."""

    runs: int = 0
    unfinished: int = 0
    damaged: list[str] = field(default_factory=list)
    """Why each run that could not be folded was left out."""


class RebuildCommands:
    """Rebuilds the queues, timers, outbox, limits, groups, indexes and feed."""

    def __init__(
        self,
        session: StoreSession,
        events: EventStore,
        maintenance: Maintenance,
        restoration: Restoration,
        streams: StreamQueries,
        reader: RunReader,
        counter: MovedRunCounter,
    ) -> None:
        self._session = session
        self._events = events
        self._maintenance = maintenance
        self._restoration = restoration
        self._streams = streams
        self._reader = reader
        self._counter = counter

    async def rebuild(self, actor: str) -> Rebuilt:
        """Delete the derived data and make it again. If this is interrupted, run it again."""
        await self._session.open(writing=True)
        report = Rebuilt()
        # All partitions are cleared first, because a run restores its places in limits, and a
        # limit may be in any partition.
        for partition in self._session.partitions:
            await self._session.write(self._maintenance.drop_derived, partition)
        for partition in self._session.partitions:
            async for streams in self._maintenance.streams(partition):
                while streams:
                    moved = await self._restore(partition, streams[:_BATCH_SIZE], actor, report)
                    streams = moved + streams[_BATCH_SIZE:]
        await self._counter.recount()
        return report

    async def _restore(
        self, partition: int, streams: list[str], actor: str, report: Rebuilt
    ) -> list[str]:
        """Store the derived data of some streams, and return those that got events meanwhile."""
        prepared = await map_concurrently(partial(self._prepare, report=report), streams)
        rebuilt = [one for one in prepared if one]
        commits = [commit for _, commit in rebuilt]
        results = await self._session.write(self._events.commit, partition, commits)
        moved = []
        for (state, commit), result in zip(rebuilt, results, strict=True):
            if result.error:
                report.damaged.append(str(result.error))
            elif result.status is not CommitStatus.STORED:
                moved.append(commit.run)
            elif commit.updates:
                await self._restoration.complete(state, commit.updates, actor)
                if summary := commit.updates.summary:
                    report.runs += 1
                    report.unfinished += not summary.ended_at
        return moved

    async def _prepare(self, stream: str, report: Rebuilt) -> tuple[StreamState, Commit] | None:
        plan = None
        first = 1
        try:
            if is_shared_stream(stream):
                state = empty_state(stream)
                oldest, _ = await self._session.read(self._events.read, stream, 0)
                if not oldest:
                    return None
                first = oldest[0].position
                await self._streams.fold_until(state, None, after=first - 1)
            else:
                state = run = await self._reader.fold(stream)
                plan = run.plan
        except NotFoundError:
            return None
        except HistoryError as error:
            message = str(error)
            report.damaged.append(message if stream in message else f"run {stream}: {message}")
            return None
        return state, Commit(
            stream,
            state.position,
            state.head,
            (),
            plan,
            all_updates(state),
            is_restore=True,
            announced_from=first,
        )
