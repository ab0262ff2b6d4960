"""Keeps the states of recently written streams in memory, up to a bound."""

from collections import OrderedDict
from collections.abc import Iterable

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


class WriterCache:
    """The one writer of each stream. Idle writers are evicted, least recently used first."""

    def __init__(self, audit_key: bytes | None) -> None:
        self._audit_key = audit_key
        self._writers: OrderedDict[str, StreamWriter] = OrderedDict()
        self._weight = 0
        self.has_worker = False
        """Whether this process has a worker, which may take the runs that are started here."""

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
        if not self._is_worth_keeping(writer):
            self._remove(writer)
            return
        self._writers.move_to_end(writer.stream_id)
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
            return self.has_worker
        # A dormant run may sleep for months, and another worker may be the one to wake it.
        return not (self.has_worker and state.is_dormant())

    def _evict(self) -> None:
        for _ in range(len(self._writers)):
            if self._weight <= _MAX_WEIGHT:
                return
            oldest = next(iter(self._writers.values()))
            # There are few such streams, and folding one again would be slow.
            stays = is_shared_stream(oldest.stream_id) and not is_keyed_stream(oldest.stream_id)
            if oldest.is_busy or stays:
                self._writers.move_to_end(oldest.stream_id)
            else:
                self._remove(oldest)

    def _remove(self, writer: StreamWriter) -> None:
        del self._writers[writer.stream_id]
        self._weight -= writer.weight
