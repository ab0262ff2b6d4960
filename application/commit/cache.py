"""Keeps the states of recently written streams in memory, up to a bound and for a time."""

import time
from collections import OrderedDict
from collections.abc import Callable, Iterable

from ...domain.definitions.plan import Plan
from ...domain.entities.state import FoldedEntity
from ...domain.events import StoredEvent
from ...domain.groups.group import FoldedGroup
from ...domain.ids import is_keyed_stream, is_shared_stream
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDED, RunStatus
from .writer import StreamWriter

# These are rough sizes in bytes.
_MAX_WEIGHT = 64 * 1024 * 1024
_STREAM_WEIGHT = 8192
_EVENT_WEIGHT = 400
# No one stream counts for more, so that even the largest run can stay in the cache.
_MAX_STREAM_WEIGHT = _MAX_WEIGHT // 8

# Nothing tells this process when another takes a run over, or ends it. So idle writers expire.
# A worker takes a new run at once or not at all, and reading it again costs little.
_NEW_RUN_IDLE_SECONDS = 1.0
_IDLE_SECONDS = 60.0
# A larger state stays for longer, since it would take longer to fold again.
_IDLE_SECONDS_PER_BYTE = 0.1 / _EVENT_WEIGHT
_SECONDS_BETWEEN_EXPIRIES = 1.0


class WriterCache:
    """The one writer of each stream. Idle ones expire, or are evicted if there is no room."""

    def __init__(
        self, audit_key: bytes | None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._audit_key = audit_key
        self._clock = clock
        self._next_expiry = 0.0
        self._writers: OrderedDict[str, StreamWriter] = OrderedDict()
        self._weight = 0
        self._idle_seconds = _IDLE_SECONDS
        self._has_worker = False

    def expect_worker(self, lease: float) -> None:
        """Keep what a worker of this process may need: new runs, and those of its attempts."""
        self._has_worker = True
        # It looks at the runs of its attempts twice a lease, so they never expire.
        self._idle_seconds = max(self._idle_seconds, lease)

    def all(self) -> Iterable[StreamWriter]:
        """Return every writer."""
        return self._writers.values()

    def has(self, stream_id: str) -> bool:
        """Return whether a stream has a writer."""
        return stream_id in self._writers

    def add_new_run(self, run: str, plan: Plan, created: StoredEvent) -> None:
        """Make the writer of a run that has one event, unless the run has a writer by now."""
        if run in self._writers:
            return
        writer = StreamWriter(run, self._audit_key)
        assert isinstance(writer.state, FoldedRun)
        writer.state.follow(plan)
        writer.state.apply([created])
        writer.used_at = self._clock()
        self._writers[run] = writer
        self.grow(writer, 1, len(created.data))

    def get(self, stream_id: str) -> StreamWriter:
        """Return a stream's writer, making one if there is none."""
        writer = self._writers.get(stream_id)
        if writer is None:
            writer = self._writers[stream_id] = StreamWriter(stream_id, self._audit_key)
        return writer

    def grow(self, writer: StreamWriter, events: int, data_size: int) -> None:
        """Account for events that a writer's state has taken in."""
        added = events * _EVENT_WEIGHT + 2 * data_size
        weight = min((writer.weight or _STREAM_WEIGHT) + added, _MAX_STREAM_WEIGHT)
        if isinstance(entity := writer.state, FoldedEntity) and entity.snapshot_size:
            # Its events do not stay in memory, but for the ids of the latest requests.
            requests = len(entity.entity.requests) + len(entity.entity.earlier_requests)
            weight = min(
                weight, _STREAM_WEIGHT + 4 * entity.snapshot_size + requests * _EVENT_WEIGHT
            )
        self._weight += weight - writer.weight
        writer.weight = weight

    def release(self, writer: StreamWriter) -> None:
        """Keep or drop a writer that has become idle."""
        now = writer.used_at = self._clock()
        if self._is_worth_keeping(writer):
            self._writers.move_to_end(writer.stream_id)
        else:
            self._remove(writer)
        if now >= self._next_expiry:
            self._expire(now)
        if self._weight > _MAX_WEIGHT:
            self._evict()

    def _is_worth_keeping(self, writer: StreamWriter) -> bool:
        """Return whether this process is likely to decide on a stream again."""
        state = writer.state
        if not isinstance(state, FoldedRun):
            return not isinstance(state, FoldedGroup) or state.size > 0
        status = state.run.status
        if status is None or status in RUN_ENDED:
            return False
        if status is RunStatus.PENDING:
            return self._has_worker
        # A dormant run may sleep for months, and another worker may be the one to wake it.
        return not (self._has_worker and state.is_dormant())

    def _expire(self, now: float) -> None:
        self._next_expiry = now + _SECONDS_BETWEEN_EXPIRIES
        for writer in list(self._writers.values()):
            if now - writer.used_at > self._idle_limit(writer) and not _must_stay(writer):
                self._remove(writer)

    def _idle_limit(self, writer: StreamWriter) -> float:
        if isinstance(writer.state, FoldedRun) and writer.state.position == 1:
            return _NEW_RUN_IDLE_SECONDS
        return self._idle_seconds + writer.weight * _IDLE_SECONDS_PER_BYTE

    def _evict(self) -> None:
        """Make room, by dropping the writers that were used least recently."""
        for _ in range(len(self._writers)):
            if self._weight <= _MAX_WEIGHT:
                return
            oldest = next(iter(self._writers.values()))
            if _must_stay(oldest):
                self._writers.move_to_end(oldest.stream_id)
            else:
                self._remove(oldest)

    def _remove(self, writer: StreamWriter) -> None:
        del self._writers[writer.stream_id]
        self._weight -= writer.weight


def _must_stay(writer: StreamWriter) -> bool:
    # There are few streams that a whole namespace shares, and folding one again would be slow.
    is_of_namespace = is_shared_stream(writer.stream_id) and not is_keyed_stream(writer.stream_id)
    return writer.is_busy or is_of_namespace
