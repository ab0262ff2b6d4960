"""Delivers outbox messages: at once for this process's own commits, and otherwise when due."""

import asyncio
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial

from ...domain.errors import HistoryError, NotFoundError, StoreError, StoreUnavailableError
from ...domain.runs.commands import WakeRun, WakeTask
from ...projections.run_updates import listen_message
from ...projections.updates import OutboxMessage
from ..background import BackgroundTasks
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..concurrency import map_concurrently
from ..logs import logger
from ..ports.event_store import Commit
from ..ports.notifications import RECHECK_SECONDS, Notifications, Subscription
from ..ports.outbox import Outbox
from ..renewals import StillCompensatingError
from ..retrying import retry_forever
from ..session import StoreSession
from .children import ChildRuns
from .entities import EntityRelay
from .event_waits import EventWaits
from .groups import GroupPlaces
from .limits import LimitClaims
from .publications import PublicationRelay

_CLOSE_SECONDS = 2
_MAX_DISRUPTED_DELIVERIES = 5
# For a run that is not there, these remove its place, its wait, its claim or its timer.
_KINDS_THAT_UNDO = ("join", "listen", "claim", "wake")
_POSITION_OF_A_COPY = 2**48  # No commit has it, so no other delivery deletes the copy.


class OutboxRelay:
    """Hands each message to its handler. A message stays in the outbox until that has succeeded."""

    def __init__(
        self,
        session: StoreSession,
        outbox: Outbox,
        notifications: Notifications,
        committer: Committer,
        children: ChildRuns,
        limits: LimitClaims,
        groups: GroupPlaces,
        waits: EventWaits,
        publications: PublicationRelay,
        entities: EntityRelay,
    ) -> None:
        self._session = session
        self._outbox = outbox
        self._notifications = notifications
        self._committer = committer
        self._children = children
        self._limits = limits
        self._groups = groups
        self._waits = waits
        self._publications = publications
        self._entities = entities
        self.deliveries = BackgroundTasks()
        """The deliveries that this process has started without waiting for them."""
        self._deliveries_by_run: defaultdict[str, set[asyncio.Task[None]]] = defaultdict(set)

    def on_commit(self, commit: Commit) -> None:
        """Start to deliver the messages that this process has just stored."""
        if not commit.updates:
            return
        for message in commit.updates.outbox:
            task = self.deliveries.start(self.deliver(message, commit.events[-1].actor))
            self._deliveries_by_run[commit.run].add(task)
            task.add_done_callback(partial(self._on_delivered, commit.run))

    async def wait_until_delivered(self, run: str) -> None:
        """Wait for the deliveries that this process's commits to a stream have started."""
        if tasks := self._deliveries_by_run.get(run):
            await asyncio.wait(tasks)

    async def poll(self, partition: int, worker: str) -> None:
        """Deliver a partition's messages as they come due, until cancelled. Every worker does."""
        with self._notifications.on_timer(partition) as new_timers:
            while True:
                delivered, seconds = await retry_forever(self.deliver_due, partition, worker)
                if not delivered:
                    await self._sleep_until_due(partition, seconds, new_timers)

    async def deliver_due(self, partition: int, actor: str) -> tuple[int, float | None]:
        """Deliver the messages that are due. Return their number, and the seconds to the next."""
        disruptions = self._outbox.disruptions
        messages, seconds = await self._outbox.claim(partition)
        await map_concurrently(partial(self._deliver_since, disruptions, actor=actor), messages)
        return len(messages), seconds

    async def deliver_all_for(self, run: str, actor: str) -> None:
        """Deliver every message about a run now, without waiting for it to come due."""
        for partition in self._session.partitions:
            messages = await self._session.read(self._outbox.messages_for, partition, run)
            await map_concurrently(partial(self.deliver, actor=actor), messages)

    async def deliver(self, message: OutboxMessage, actor: str) -> None:
        """Deliver a message. If that fails, it stays in the outbox and comes due again."""
        await self._deliver_since(self._outbox.disruptions, message, actor)

    async def close(self) -> None:
        """Give deliveries under way a moment to finish. A worker will repeat any that does not."""
        await self.deliveries.drain(_CLOSE_SECONDS)
        await self.deliveries.stop()

    async def _deliver_since(self, disruptions: int, message: OutboxMessage, actor: str) -> None:
        """Deliver a message that this process has had since so many disruptions.

        After another, the message may be of a commit that was lost, and so look like that of a run
        which has ended. If the commit is being made anew just then, the delivery undoes its effect.
        So a copy of the message follows later.
        """
        await self._deliver_undisrupted(message, actor)
        if disruptions != self._outbox.disruptions and message.kind in _KINDS_THAT_UNDO:
            partition = self._session.partition_of(message.sender)
            copy = message._replace(position=_POSITION_OF_A_COPY)
            with suppress(StoreError):
                await self._session.write(self._outbox.add_for_later, partition, copy)

    async def _deliver_undisrupted(self, message: OutboxMessage, actor: str) -> None:
        try:
            # Across a fail-over, the effect may have been lost, or may rest on a read of what has
            # been. The new primary may not have the message either, so it is not left to that.
            for _ in range(_MAX_DISRUPTED_DELIVERIES):
                disruptions = self._outbox.disruptions
                is_done = await self._hand_to_handler(message, actor)
                if disruptions == self._outbox.disruptions:
                    if is_done:
                        partition = self._session.partition_of(message.sender)
                        await self._outbox.finish(partition, message)
                    return
        except (StoreUnavailableError, StillCompensatingError):
            return
        except (HistoryError, StoreError) as error:
            logger().error(
                "cannot act for a run", run=message.run or message.subject, cause=str(error)
            )

    async def _hand_to_handler(self, message: OutboxMessage, actor: str) -> bool:
        """Return whether the message is to be deleted. Otherwise its handler has seen to it."""
        if message.is_for_limit:
            for granted in await self._limits.handle(message, actor):
                self.deliveries.start(self.deliver(granted, actor))
            return message.kind == "claim"
        if message.kind in ("join", "place"):
            return await self._groups.handle(message, actor)
        if message.kind == "listen":
            return await self._waits.handle(message, actor)
        if message.kind == "unlisten":
            await self._waits.remove_if_over(message, actor)
            return True
        if message.kind == "publication":
            return await self._publications.handle(message, actor)
        if message.kind in ("effects", "timer"):
            await self._entities.handle(message, actor)
            return False
        try:
            return await self._deliver_for_run(message, actor)
        except NotFoundError:
            return True  # The run was archived, or lost in a fail-over.

    async def _deliver_for_run(self, message: OutboxMessage, actor: str) -> bool:
        if message.kind == "wake":
            await self._fire_timer(message, actor)
            return message.position == _POSITION_OF_A_COPY
        if message.kind == "parent":
            await self._children.report_to_parent(message.run, actor)
        elif message.kind == "start":
            await self._children.start_detached(message, actor)
        else:
            child = await self._children.sync_with_parent(message, actor)
            await self.wait_until_delivered(child)  # So that a cancel reaches grandchildren.
        if message.kind == "watch":
            await self._outbox.defer(self._session.partition_of(message.run), message)
            return False
        return True

    async def _fire_timer(self, message: OutboxMessage, actor: str) -> None:
        """The commit itself resets or deletes the timer."""
        wake = partial(_wake_unless_listening, message.task)
        if listening := await self._committer.submit(message.run, wake, actor):
            await self._waits.take_what_came_in_time(listening, actor)
            await self._committer.submit(message.run, partial(_wake, message.task), actor)

    async def _sleep_until_due(
        self, partition: int, seconds: float | None, new_timers: Subscription
    ) -> None:
        """Sleep for `seconds`, or until an earlier timer that is set meanwhile."""
        longest = RECHECK_SECONDS if seconds is None else min(seconds, RECHECK_SECONDS)
        wake_at = time.monotonic() + longest
        while (remaining := wake_at - time.monotonic()) > 0:
            for due in await new_timers.wait(remaining):
                # An empty message means that timers may have been missed, so it counts as overdue.
                until_due = float(due or 0) - self._session.now(partition).timestamp()
                wake_at = min(wake_at, time.monotonic() + until_due)

    def _on_delivered(self, run: str, task: "asyncio.Task[None]") -> None:
        self._deliveries_by_run[run].discard(task)
        if not self._deliveries_by_run[run]:
            del self._deliveries_by_run[run]


def _wake_unless_listening(task: str, unit: UnitOfWork) -> OutboxMessage | None:
    """Fire a timer, or return the message of the wait for an event that it would end."""
    state = unit.state
    if task in state.readiness.running and state.nodes[task].definition.event:
        message = listen_message(state, task, state.tasks[task].started_position)
        return message._replace(position=state.position)
    _wake(task, unit)
    return None


def _wake(task: str, unit: UnitOfWork) -> None:
    unit.decide(WakeTask(task=task) if task else WakeRun())
    unit.refresh_timer(task)
