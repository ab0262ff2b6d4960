"""Delivers a publication: it starts the workflows that have `on`, and ends the waits it matches."""

from datetime import datetime

from ...domain.published.matching import digests_of
from ...domain.published.state import EventStart, FoldedTopic
from ...projections.updates import OutboxMessage
from ..commit.shared_streams import SharedStreams
from ..history.publications import Publication, PublicationReader
from ..logs import logger
from ..ports.outbox import Outbox
from ..session import StoreSession
from .event_waits import EventWaits
from .starts import StartRelay


class PublicationRelay:
    """A publication's message stays in the outbox until all its takers have it, however long."""

    def __init__(
        self,
        session: StoreSession,
        outbox: Outbox,
        publications: PublicationReader,
        shared: SharedStreams,
        starts: StartRelay,
        waits: EventWaits,
    ) -> None:
        self._session = session
        self._outbox = outbox
        self._publications = publications
        self._shared = shared
        self._starts = starts
        self._waits = waits

    async def handle(self, message: OutboxMessage, actor: str) -> bool:
        """Deliver a `publication` message, and return whether it is done with."""
        stream = message.subject
        partition = self._session.partition_of(stream)
        publication = await self._publications.at(stream, message.attempt)
        if publication is None:
            return True

        def inspect(state: FoldedTopic) -> tuple[list[EventStart], list[str]]:
            digests = digests_of(publication.payload, state.topic.indexed)
            return state.owed_starts(publication.position), digests

        starts, digests = await self._shared.read(stream, inspect, actor)
        delivery = await self._starts.deliver(starts, actor)
        for start, refusal in delivery.acknowledged.items():
            if refusal:
                logger().warning("an event started no run", workflow=start.workflow, cause=refusal)
        for digest in digests:
            await self._end_waits(message, digest, publication, actor)
        if len(delivery.acknowledged) < len(starts):
            age = self._session.now(partition) - datetime.fromisoformat(publication.time)
            await self._outbox.defer(partition, message, age.total_seconds())
            return False
        return True

    async def _end_waits(
        self, message: OutboxMessage, digest: str, publication: Publication, actor: str
    ) -> None:
        stream = message.subject
        last_run: str | None = ""
        while last_run is not None:
            last_run = await self._waits.deliver(stream, digest, publication, last_run, actor)
            if last_run:  # No other worker need begin on it while this one is getting on.
                await self._outbox.defer(self._session.partition_of(stream), message)
