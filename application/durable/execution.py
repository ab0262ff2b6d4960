"""One execution of a durable function: a replay of its journal, and then whatever is new.

Both are the same thing. The function gets the journal's entries in order, and comes to rest after
each. Whoever owns the execution records the new calls, and adds the entries that follow from them.
All methods belong to the worker's thread.
"""

import asyncio
import contextvars
from collections import deque
from collections.abc import Callable, Coroutine, Iterable, Sequence
from datetime import datetime
from typing import Any

from ...domain.runs.journal import CallEntry, Entry, OutcomeEntry
from ...domain.statuses import TaskStatus
from ...domain.values import MISSING, Json
from ...projections.divergence import Divergence
from .calls import Call, Unloaded
from .endings import Ending, Leaving, ending_of
from .loop import FunctionLoop
from .open_calls import OpenCalls
from .replay import RecordedCalls, describe_place
from .unawaited import Unawaited

SETTLING_SECONDS = 2.0
"""How long a function may wait for something that its loop cannot see, such as a socket."""

_ENTRIES_PER_TURN = 200  # Then the worker's other tasks have a turn.
_MAX_TIMERS_SKIPPED_AT_ONE_ENTRY = 1000
_CLEAN_UP_SECONDS = 1.0

current_execution: "contextvars.ContextVar[Execution | None]" = contextvars.ContextVar(
    "wakeline_execution", default=None
)
"""Is set in a durable function, and in nothing that surrounds it or that it runs as a step."""


class Execution:
    """Its `on_change` is called whenever the function has come to rest."""

    def __init__(
        self, journal: Sequence[Entry], clock: Callable[[], datetime], max_payload: int
    ) -> None:
        self.clock = clock
        self.max_payload = max_payload
        # The loop leaves out what only a program's main loop does, such as serving sockets.
        self.loop = FunctionLoop(asyncio.get_running_loop(), self._schedule)  # type: ignore[abstract]
        self.calls = OpenCalls()
        self.on_change: Callable[[], None] = lambda: None
        self.ending: Ending | None = None
        self.status: Json = MISSING
        """What the function has given `set_status`, until its owner has recorded that."""
        self.unawaited = Unawaited(self.loop)
        self.was_only_waiting = False
        """Whether it had nothing else to do when it was unloaded."""
        self._entries = deque(journal)
        self._recorded = RecordedCalls(journal)
        self._root: asyncio.Task[Any] | None = None
        self._is_in_thread = False
        self._is_scheduled = False
        self._was_cancelled = False
        self._patches: dict[str, int | None] = {}
        """Each patch that has been asked for: after how many outcomes it was last refused."""
        self._skipped_timers = 0
        self._stall_timer: asyncio.TimerHandle | None = None
        self._context = contextvars.Context()

    # What its owner asks.

    @property
    def is_replaying(self) -> bool:
        """Return whether the function has yet to make a recorded call, and so has been here."""
        return bool(self._recorded.by_step)

    @property
    def has_caught_up(self) -> bool:
        """Return whether the function has been given the whole journal."""
        return not self._entries

    @property
    def is_busy(self) -> bool:
        """Return whether any of the function's code is running, or is about to."""
        threads = self.loop.threads + self._is_in_thread
        return self.loop.has_ready_callbacks or threads > len(self.calls.in_threads)

    @property
    def only_waits(self) -> bool:
        """Return whether the function waits for steps, and for nothing else that is known."""
        is_at_rest = not (self._entries or self.is_busy or self.loop.has_timers)
        return is_at_rest and bool(self.calls.awaited)

    def extend(self, entries: Iterable[Entry]) -> None:
        """Add the journal's next entries."""
        self._entries.extend(entries)
        self._schedule()

    def anticipate(self, outcome: OutcomeEntry) -> bool:
        """Deliver an outcome before it is recorded, if no other could come first in the journal."""
        calls = self.calls
        is_alone = len(calls.by_step) == 1 and not (calls.unrecorded or self._entries)
        if not is_alone or self.ending or calls.by_step.get(outcome.step) not in calls.awaited:
            return False
        self.extend([outcome])
        return True

    def unread_steps(self) -> list[str]:
        """Return the steps that have completed, and whose outcomes the function has not got."""
        outcomes = (entry for entry in self._entries if type(entry) is OutcomeEntry)
        undelivered = [one.step for one in outcomes if one.step in self.calls.by_step]
        return self.calls.unread_steps() + undelivered

    def unload(self, ending: Ending = Leaving.UNLOADED) -> None:
        """Make the function leave, unless it has ended. Nothing that it does now is recorded."""
        if self.ending:
            return
        self.ending = ending
        self.was_only_waiting = self.only_waits
        self.loop.detach()
        was_told = bool(self.calls.awaited)
        self.calls.unload()
        if self._root:
            # It may wait for something else, such as another of its tasks.
            delay = _CLEAN_UP_SECONDS if was_told else 0
            timer = self.loop.outer.call_later(delay, self._cancel_tasks)
            self._root.add_done_callback(lambda _: timer.cancel())
            self._root = None  # Its context refers to the execution.

    # What runs the function.

    def begin_task(self, function: Coroutine[Any, Any, Any]) -> "asyncio.Future[Any]":
        """Start an async function. The future, which is the worker's, ends with the function."""
        context = contextvars.copy_context()
        context.run(current_execution.set, self)
        root = self._root = self.loop.create_task(function, context=context)
        ended = self.loop.outer.create_future()

        def on_end(_: object) -> None:
            self.end(asyncio.CancelledError() if root.cancelled() else root.exception())
            self._cancel_tasks()
            if not ended.done():
                ended.set_result(root)

        root.add_done_callback(on_end)
        return ended

    def begin_thread(self) -> None:
        """Note that a sync function has begun."""
        self._is_in_thread = True

    def end(self, raised: BaseException | None) -> None:
        """Note that the function has returned or raised."""
        if self.ending is None:
            ending = ending_of(raised, self._was_cancelled)
            if self.is_replaying:
                ending = self._recorded.divergence(self.calls.unrecorded, raised)
            self.unload(ending)
        self._is_in_thread = False

    # What the function asks.

    def request(self, call: Call, is_from_thread: bool = False) -> "asyncio.Future[OutcomeEntry]":
        """Return the future of a step's outcome, or raise `Unloaded`."""
        if self.ending:
            raise Unloaded
        self.unawaited.discard(call)
        future = call.future = (self.loop.outer if is_from_thread else self.loop).create_future()
        if unread := self.calls.take_unread(call):
            future.set_result(unread)
            return future
        entry = self._recorded.claim(call)
        self.calls.add(call, entry.step if entry else None)
        if is_from_thread:
            self.calls.in_threads.add(call)
            self._schedule()
        return future

    def cancel(self, call: Call) -> None:
        """Note that the function has stopped waiting for a call."""
        self.calls.cancel(call)
        self._schedule()

    def record(self, call: Call) -> Json:
        """Return the value that is recorded for a call or, if none is, record the call's own."""
        if self.ending:
            return call.value
        self._schedule()
        if entry := self._recorded.claim(call):
            return entry.value
        if self.is_replaying and self._recorded.has_had(call):
            # There is one such call too many, so the values may have gone to the wrong ones.
            self.unload(self._recorded.divergence([call]))
            return call.value
        self.calls.add(call, None)
        return call.value

    def is_patched(self, call: Call) -> bool:
        """Return whether a patch applies here. Its record says from which outcome on it does."""
        name = call.request.arguments["name"]
        deliveries = self.calls.deliveries
        if name in self._patches and self._patches[name] in (None, deliveries):
            return self._patches[name] is None
        entry = self._recorded.peek(call)
        applies = deliveries >= entry.value["after_outcomes"] if entry else not self.is_replaying
        self._patches[name] = None if applies else deliveries
        if applies:
            call.value = {"after_outcomes": deliveries}
            self.record(call)
        return applies

    def set_status(self, value: Json) -> None:
        """Keep a status until it is recorded."""
        if self.ending is None:
            self.status = value
            self._schedule()

    # Giving the function its journal.

    def _schedule(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self.loop.outer.call_soon(self._advance, context=self._context)

    def _advance(self) -> None:
        self._is_scheduled = False
        if self._stall_timer:
            self._stall_timer.cancel()
        self.loop.run_ready()
        if self.ending or not (self._root or self._is_in_thread):
            return
        for _ in range(_ENTRIES_PER_TURN):
            if self.ending or not self._entries:
                break
            if not self._give(self._entries[0]):
                self._on_stall()
                break
            self._entries.popleft()
            self._skipped_timers = 0
            self.loop.run_ready()
        else:
            self._schedule()
        self.on_change()

    def _give(self, entry: Entry) -> bool:
        """Give the function an entry, or return False if it must first get that far by itself."""
        if type(entry) is CallEntry:
            return entry.step not in self._recorded.by_step
        if type(entry) is OutcomeEntry:
            is_awaited = self.calls.by_step.get(entry.step) in self.calls.awaited
            if entry.status is TaskStatus.SKIPPED and is_awaited:
                return False
            self.calls.deliver(entry)
            return True
        return self._give_cancel()

    def _give_cancel(self) -> bool:
        if self._root:
            self._root.cancel()
        elif self.calls.in_threads:
            for call in list(self.calls.in_threads):
                self.calls.cancel(call)
        else:
            return False  # A thread can be cancelled only in a call.
        self._was_cancelled = True
        return True

    def _on_stall(self) -> None:
        if self.is_busy:
            return
        if self.loop.may_be_woken_from_outside():
            self._stall_timer = self.loop.outer.call_later(SETTLING_SECONDS, self._end_stall)
        else:
            self._end_stall()

    def _end_stall(self) -> None:
        """The function is at rest before an entry. The record shows that time has passed since."""
        if self.loop.has_timers and self._skipped_timers < _MAX_TIMERS_SKIPPED_AT_ONE_ENTRY:
            self._skipped_timers += 1
            self.loop.skip_to_next_timer()
            return
        asks_for_more = any(call.future for call in self.calls.unrecorded)
        if asks_for_more or (self.calls.awaited and not self.loop.has_timers):
            self.unload(self._divergence_of_stall())

    def _divergence_of_stall(self) -> Divergence:
        entry = self._entries[0]
        if type(entry) is OutcomeEntry:
            line = describe_place(self.calls.by_step[entry.step].place)
            return Divergence(entry.step, "cancelled", "waits for it", line)
        # With no new call, it has come to a recorded one too soon.
        return self._recorded.divergence([*self.calls.unrecorded, *reversed(self.calls.awaited)])

    def _cancel_tasks(self) -> None:
        for task in self.loop.tasks:
            task.cancel()
