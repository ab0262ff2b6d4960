"""Gives published events to the tasks that wait for them.

A wait is added to the index before it looks for publications, and a publication is indexed before
it looks for waits. Both are in one partition, so at least one of the two finds the other. The run
records what it has taken, so a second delivery changes nothing.
"""

import secrets
from collections.abc import AsyncIterator, Container
from datetime import datetime
from functools import partial
from itertools import groupby
from typing import NamedTuple

from ...domain.errors import NotFoundError
from ...domain.published.matching import digests_of
from ...domain.published.state import FoldedTopic
from ...domain.runs.commands import ReceiveEvent
from ...domain.runs.run import publication_key
from ...domain.runs.waits import EventWait, earliest_publication, event_wait
from ...domain.times import format_time
from ...projections.stream_updates import INDEX_LIFETIME
from ...projections.updates import OutboxMessage
from ..commit.committer import Committer
from ..commit.shared_streams import SharedStreams
from ..commit.unit_of_work import UnitOfWork
from ..concurrency import map_concurrently
from ..history.publications import Publication, PublicationReader
from ..ports.outbox import Outbox
from ..ports.publications import Waiter, Waiters
from ..session import StoreSession

_WAITERS_PER_PAGE = 256


class _Wanted(NamedTuple):
    """What a task that is waiting would take."""

    wait: EventWait
    started_at: datetime
    earliest: datetime
    deadline: datetime | None
    taken: Container[tuple[str, str]]

    def has_taken(self, position: int, time: str) -> bool:
        return publication_key(self.wait.event, position, time) in self.taken

    def would_take(self, position: int, time: str) -> bool:
        is_too_late = self.deadline is not None and time > format_time(self.deadline)
        is_too_early = time < format_time(self.earliest)
        return not (is_too_early or is_too_late or self.has_taken(position, time))


class EventWaits:
    """A wait always takes the oldest publication that it can, whichever side has found it."""

    def __init__(
        self,
        session: StoreSession,
        outbox: Outbox,
        waiters: Waiters,
        publications: PublicationReader,
        committer: Committer,
        shared: SharedStreams,
    ) -> None:
        self._session = session
        self._outbox = outbox
        self._waiters = waiters
        self._publications = publications
        self._committer = committer
        self._shared = shared

    async def handle(self, message: OutboxMessage, actor: str) -> bool:
        """Deliver a `listen` message, and return whether it is done with."""
        wanted = await self._sync(message, actor)
        partition = self._session.partition_of(message.run)
        if wanted and not message.position and len(self._session.partitions) > 1:
            age = self._session.now(partition) - wanted.started_at
            await self._outbox.defer(partition, message, age.total_seconds())
            return False
        return True

    async def take_what_came_in_time(self, message: OutboxMessage, actor: str) -> None:
        """Let a wait that is about to time out have any publication that is still on its way."""
        await self._sync(message, actor)

    async def remove_if_over(self, message: OutboxMessage, actor: str) -> _Wanted | None:
        """Remove the entry of a wait that has ended. Return what it wants if it has not."""
        stream, waiter = _wait_of(message)
        wanted = await self._wanted_by(waiter, actor)
        if wanted is None:
            await self._session.write(self._waiters.remove, stream, waiter)
        return wanted

    async def deliver(
        self, stream: str, digest: str, publication: Publication, after_run: str, actor: str
    ) -> str | None:
        """Offer a publication to a page of the runs that wait for one of its digests.

        Return the last of those runs, if more may follow.
        """
        waiters = await self._session.read(
            self._waiters.of_later_runs, stream, digest, after_run, _WAITERS_PER_PAGE
        )
        oldest_waits = [next(waits) for _, waits in groupby(waiters, lambda waiter: waiter.run)]
        offer = partial(self._offer_to_run, stream, publication, actor)
        await map_concurrently(offer, oldest_waits)
        return waiters[-1].run if len(waiters) == _WAITERS_PER_PAGE else None

    async def _sync(self, message: OutboxMessage, actor: str) -> _Wanted | None:
        """Bring a wait's entry up to date, and return what it wants if it is still waiting."""
        stream, waiter = _wait_of(message)
        wanted = await self._wanted_by(waiter, actor)
        if not wanted or await self._take_unindexed(stream, waiter, wanted, message, actor):
            await self._session.write(self._waiters.remove, stream, waiter)
            return None
        # The wait may have ended, and been removed, just before it is added. If this process then
        # died, only a message of its very own would be left to say so.
        reminder = message._replace(kind="unlisten", position=secrets.randbits(48))
        await self._session.write(self._waiters.add, stream, waiter, reminder)
        await self._take_indexed(stream, waiter, wanted, None, actor)
        wanted = await self.remove_if_over(reminder, actor)
        await self._outbox.finish(self._session.partition_of(stream), reminder)
        return wanted

    async def _offer_to_run(
        self, stream: str, publication: Publication, actor: str, oldest: Waiter
    ) -> None:
        """Go through a run's waits until one of them has the publication."""
        waiters = [oldest]
        while waiters:
            [waiter] = waiters
            wanted = await self._wanted_by(waiter, actor)
            if wanted is None:
                await self._session.write(self._waiters.remove, stream, waiter)
            elif wanted.has_taken(publication.position, publication.time):
                return
            else:
                await self._take_indexed(stream, waiter, wanted, publication, actor)
            waiters = await self._session.read(self._waiters.of_same_run, stream, waiter, 1)

    async def _take_unindexed(
        self, stream: str, waiter: Waiter, wanted: _Wanted, message: OutboxMessage, actor: str
    ) -> bool:
        """Read the part of the stream that the index cannot answer for, which is mostly none."""
        fields = wanted.wait.fields

        def index_by_fields(state: FoldedTopic) -> datetime:
            indexed_since = datetime.fromisoformat(state.topic.index_by(fields))
            is_first_look = message.position > 0
            # A wait that is added long after it began may be owed what the index has let go.
            return (
                max(indexed_since, state.now - INDEX_LIFETIME) if is_first_look else indexed_since
            )

        until = await self._shared.change(stream, index_by_fields, actor)
        if until < wanted.earliest:
            return False
        async for publication in self._publications.between(stream, wanted.earliest, until):
            matches = digests_of(publication.payload, [fields]) == [waiter.digest]
            if (
                matches
                and wanted.would_take(publication.position, publication.time)
                and await self._receive(waiter, publication, actor)
            ):
                return True
        return False

    async def _take_indexed(
        self, stream: str, waiter: Waiter, wanted: _Wanted, known: Publication | None, actor: str
    ) -> None:
        async for publication in self._candidates(stream, waiter.digest, wanted, known):
            if await self._receive(waiter, publication, actor):
                return

    async def _candidates(
        self, stream: str, digest: str, wanted: _Wanted, known: Publication | None
    ) -> AsyncIterator[Publication]:
        """Yield what a wait would take, oldest first. The `known` one may have left the index."""
        async for entry in self._publications.indexed(stream, digest, wanted.earliest):
            if known and entry.position >= known.position:
                break
            if wanted.would_take(entry.position, entry.time):
                publication = await self._publications.at(stream, entry.position)
                if publication:
                    yield publication
        if known and wanted.would_take(known.position, known.time):
            yield known

    async def _receive(self, waiter: Waiter, publication: Publication, actor: str) -> bool:
        """Offer a publication to a wait, and return whether the wait is over."""
        command = ReceiveEvent(
            task=waiter.task,
            started_position=waiter.started_position,
            publication=publication.position,
            published_at=publication.time,
            payload=publication.payload,
        )

        def decide(unit: UnitOfWork) -> bool:
            unit.decide(command)
            return not unit.state.tasks[waiter.task].is_held(waiter.started_position, None)

        try:
            return await self._committer.submit(waiter.run, decide, actor)
        except NotFoundError:
            return True

    async def _wanted_by(self, waiter: Waiter, actor: str) -> _Wanted | None:
        try:
            return await self._committer.submit(waiter.run, partial(_inspect, waiter), actor)
        except NotFoundError:
            return None


def _wait_of(message: OutboxMessage) -> tuple[str, Waiter]:
    """Return the event's stream, and the wait that a message is about."""
    stream, digest = message.subject.split()
    return stream, Waiter(digest, message.run, message.attempt, message.task)


def _inspect(waiter: Waiter, unit: UnitOfWork) -> _Wanted | None:
    state = unit.state
    task = state.tasks.get(waiter.task)
    if not (task and task.attempt_started_at and task.is_held(waiter.started_position, None)):
        return None
    return _Wanted(
        wait=event_wait(state, task.id),
        started_at=task.attempt_started_at,
        earliest=earliest_publication(state, task.id),
        deadline=task.due,
        taken=state.run.signal_keys,
    )
