"""Makes all derived data again from the streams."""

from dataclasses import dataclass, field
from functools import partial

from ...domain.errors import HistoryError, NotFoundError
from ...domain.ids import is_shared_stream
from ...domain.stream_kinds import empty_state
from ...projections.record import JsonRecord
from ...projections.updates import ProjectionUpdates, all_updates
from ..concurrency import map_concurrently
from ..history.counts import MovedRunCounter
from ..outbox.limits import LimitClaims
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
    """Rebuilds the queues, timers, outbox, limits, index and feed."""

    def __init__(
        self,
        session: StoreSession,
        events: EventStore,
        maintenance: Maintenance,
        limits: LimitClaims,
        streams: StreamQueries,
        reader: RunReader,
        counter: MovedRunCounter,
    ) -> None:
        self._session = session
        self._events = events
        self._maintenance = maintenance
        self._limits = limits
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
        commits = [commit for commit in prepared if commit]
        results = await self._session.write(self._events.commit, partition, commits)
        moved = []
        for commit, result in zip(commits, results, strict=True):
            if result.error:
                report.damaged.append(str(result.error))
            elif result.status is not CommitStatus.STORED:
                moved.append(commit.run)
            elif commit.updates and commit.updates.summary:
                await self._restore_places(commit.updates, actor)
                report.runs += 1
                if not commit.updates.summary.ended_at:
                    report.unfinished += 1
        return moved

    async def _restore_places(self, updates: ProjectionUpdates, actor: str) -> None:
        """Give tasks their places in limits back, before any worker can grant them to others."""
        for message in updates.outbox:
            if message.limit:
                await self._limits.restore(message, actor)

    async def _prepare(self, stream: str, report: Rebuilt) -> Commit | None:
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
        return Commit(
            stream,
            state.position,
            state.head,
            (),
            plan,
            all_updates(state),
            is_restore=True,
            announced_from=first,
        )
