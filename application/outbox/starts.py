"""Delivers the starts that sources, reactors, triggers and publications owe.

The owing stream is the outbox: one event records a start, and another acknowledges it. Any process
may deliver a start any number of times, because the run's id derives from the request.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from ...domain.definitions.plan import Plan
from ...domain.errors import ArchivedError, InputError, KeyTakenError, NotFoundError, RefusedError
from ...domain.ids import MAX_KEY_LENGTH
from ...domain.owed_start import OwedStart
from ...domain.runs.commands import CreateRun
from ...domain.stream import StreamState
from ..commit.shared_streams import SharedStreams
from ..history.events import AllEvents
from ..plans import PlanCache
from ..session import StoreSession

MAX_STARTS_PER_DELIVERY = 100


@dataclass
class Delivery:
    """What became of some owed starts."""

    acknowledged: dict[OwedStart, str | None] = field(default_factory=dict)
    """The starts that are no longer owed, each with the reason if it was refused."""
    unregistered: dict[str, NotFoundError] = field(default_factory=dict)
    """The workflows that are not registered. Their starts stay owed, since that may change."""

    def raise_if_unregistered(self) -> None:
        """Raise `NotFoundError` if any start is still owed because its workflow is missing."""
        for error in self.unregistered.values():
            raise error


class StartRelay:
    """Creates owed runs, and acknowledges them in the stream that owed them."""

    def __init__(
        self,
        session: StoreSession,
        streams: SharedStreams,
        events: AllEvents,
        plans: PlanCache,
        create_run: Callable[[str, CreateRun, str], Awaitable[object]],
    ) -> None:
        self._session = session
        self._streams = streams
        self._events = events
        self._plans = plans
        self._create_run = create_run

    async def deliver(
        self, starts: Sequence[OwedStart], actor: str, *, forever: bool = False
    ) -> Delivery:
        """Deliver a batch of one stream's starts, in order, and acknowledge it in one commit.

        With `forever`, the acknowledgement waits through any outage.
        """
        delivery = Delivery()
        for start in starts:
            if len(delivery.acknowledged) == MAX_STARTS_PER_DELIVERY:
                break
            if start.workflow in delivery.unregistered:
                continue
            try:
                plan = await self._plan_for(start)
            except NotFoundError as error:
                delivery.unregistered[start.workflow] = error
            else:
                delivery.acknowledged[start] = await self._create(start, plan, actor)

        def acknowledge(state: StreamState) -> None:
            for start, refusal in delivery.acknowledged.items():
                start.acknowledge(state, refusal)

        if delivery.acknowledged:
            await self._streams.change(starts[0].stream, acknowledge, actor, forever=forever)
        return delivery

    async def _plan_for(self, start: OwedStart) -> Plan:
        try:
            return await self._plans.named(start.workflow)
        except NotFoundError:
            if start.fallback_workflow in (None, start.workflow):
                raise
            return await self._plans.named(start.fallback_workflow)

    async def _create(self, start: OwedStart, plan: Plan, actor: str) -> str | None:
        """Make sure that the run exists, or return why it never will."""
        is_late_repeat = self._events.is_late_repeat
        if await self._session.read(
            is_late_repeat, start.run, start.requested_at, self._session.now()
        ):
            return None
        key = start.key[:MAX_KEY_LENGTH] if start.key else None
        command = CreateRun(
            plan=plan,
            input=start.input,
            key=key,
            cause=start.cause,
            debounces=start.may_debounce and plan.definition.debounce is not None,
        )
        try:
            await self._create_run(start.run, command, actor)
        except (ArchivedError, KeyTakenError):
            return None  # It was started before.
        except (InputError, RefusedError) as refusal:
            return str(refusal)
        return None
