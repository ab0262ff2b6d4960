"""The commands that give a source work, and start the runs for it."""

import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import Enum, auto

from ...domain.errors import InputError, NotFoundError, RefusedError, WakelineError
from ...domain.sources import intake
from ...domain.sources.definition import SOURCES, Work, source_run_id
from ...domain.sources.source import Source
from ...domain.sources.state import SourcesState, next_starts
from ...domain.values import escape_surrogates
from ..commit.shared_streams import SharedStreams
from ..concurrency import map_concurrently
from ..outbox.starts import MAX_STARTS_PER_DELIVERY, StartRelay
from ..payloads import PayloadValidator
from ..queries.search import RunSearch
from ..queries.sources import SourceQueries
from ..sources.factory import SourceFactory
from ..sources.strategies import AgentListener, WebhookReceiver

WORK_PER_COMMIT = 100
"""The most that a caller should `offer` at once."""
_MAX_ERROR_LENGTH = 1000


class WebhookResult(Enum):
    """What became of a webhook's delivery."""

    ACCEPTED = auto()
    IGNORED = auto()
    """The delivery is in order, but is not one that starts a run."""
    NEEDS_TOKEN = auto()
    """The caller has no valid token, and the source has no secret that could stand in for one."""
    NOT_A_WEBHOOK = auto()
    BAD_SIGNATURE = auto()
    DISABLED = auto()


class SourceWorkCommands:
    """Stores work in a source's queue. Work that is found twice is stored once."""

    def __init__(
        self,
        shared: SharedStreams,
        starts: StartRelay,
        payloads: PayloadValidator,
        factory: SourceFactory,
        sources: SourceQueries,
        search: RunSearch,
    ) -> None:
        self._shared = shared
        self._starts = starts
        self._payloads = payloads
        self._factory = factory
        self._sources = sources
        self._search = search

    async def fire(
        self,
        name: str,
        actor: str,
        *,
        title: str | None = None,
        body: str | None = None,
        metadata: Mapping[str, str] | None = None,
    ) -> str:
        """Give a source one piece of work, start its run if there is room, and return its id."""
        work = Work(
            source_id=f"manual:{uuid.uuid4()}",
            title=title or "Manual trigger",
            body=body or "",
            metadata=metadata or {},
        )
        self._payloads.value(vars(work), "the work")
        if not await self.offer(await self._sources.aggregate(name), [work], actor):
            raise RefusedError(f'the source "{name}" is disabled. Enable it first.')
        with suppress(WakelineError):  # The work is stored, so a worker will start it.
            await self.start_waiting(await self._sources.aggregate(name), actor)
        return source_run_id(name, work.source_id)

    async def deliver_webhook(
        self, name: str, headers: Mapping[str, str], body: bytes, actor: str, *, has_token: bool
    ) -> WebhookResult:
        """Store a delivery. A caller without a token learns nothing of which sources exist."""
        try:
            source = await self._sources.aggregate(name)
        except NotFoundError:
            if has_token:
                raise
            return WebhookResult.NEEDS_TOKEN
        receiver = self._factory.build(source) if self._factory.type_of(source) else None
        if not isinstance(receiver, WebhookReceiver):
            return WebhookResult.NOT_A_WEBHOOK if has_token else WebhookResult.NEEDS_TOKEN
        if not (has_token or receiver.is_signed):
            return WebhookResult.NEEDS_TOKEN
        if not source.is_enabled:
            return WebhookResult.DISABLED
        if receiver.is_signed and not await receiver.is_genuine(headers, body):
            return WebhookResult.BAD_SIGNATURE
        work = receiver.receive(headers, body)
        if work is None:
            return WebhookResult.IGNORED
        is_stored = await self.offer(source, [work], actor)
        return WebhookResult.ACCEPTED if is_stored else WebhookResult.DISABLED

    async def report_agent_event(self, event: str, agent: str, event_id: str, actor: str) -> None:
        """Tell the `agent_lifecycle` sources of an event. The same `event_id` counts once."""
        happening = {"event": event, "agent": agent, "id": event_id}
        for source in await self._sources.aggregates():
            if not (source.is_enabled and self._listens_to_agents(source)):
                continue
            with suppress(InputError):  # The source's runner records why it cannot be built.
                if work := self._factory.build(source).hear(happening):
                    await self.offer(source, [work], actor)

    async def report_session(self, event: str, worker: str, actor: str) -> None:
        """Report a worker's `session_start` or `session_end`. A worker has only one session."""
        await self.report_agent_event(event, worker, "session", actor)

    async def offer(
        self, source: Source, batch: Sequence[Work], actor: str, *, forever: bool = False
    ) -> bool:
        """Store the work that is new, and return whether the source was enabled to take it."""
        prepared = [intake.prepare(source, work, self._payloads.max_bytes) for work in batch]
        runs = [work.run for work in prepared]
        was_started = await map_concurrently(self._search.was_started, runs)
        existing_runs = {run for run, exists in zip(runs, was_started, strict=True) if exists}

        def decide(state: SourcesState) -> bool:
            return intake.take_in(state[source.id], prepared, existing_runs)

        return await self._shared.change(SOURCES, decide, actor, forever=forever)

    async def start_waiting(self, source: Source, actor: str) -> bool:
        """Start the oldest waiting work that there is room for. Return whether there was any."""
        if not source.waiting:
            return False
        summaries = await map_concurrently(self._search.summary, source.active)
        ended_runs = [
            run
            for run, summary in zip(source.active, summaries, strict=True)
            if summary is None or summary.ended_at
        ]
        starts = next_starts(source, ended_runs, MAX_STARTS_PER_DELIVERY)
        delivery = await self._starts.deliver(starts, actor)
        delivery.raise_if_unregistered()
        return bool(starts)

    async def set_error(self, name: str, error: str | None, actor: str) -> bool:
        """Record a source's error or, with None, its recovery. Return whether that is a change."""
        stored = escape_surrogates(error[:_MAX_ERROR_LENGTH]) if error else None

        def decide(state: SourcesState) -> bool:
            return state[name].set_error(stored)

        return await self._shared.change(SOURCES, decide, actor)

    def _listens_to_agents(self, source: Source) -> bool:
        source_type = self._factory.type_of(source)
        return isinstance(source_type, type) and issubclass(source_type, AgentListener)
