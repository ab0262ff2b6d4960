"""The calls of one execution whose outcomes its function has yet to get."""

from collections import defaultdict, deque
from collections.abc import Sequence

from ...domain.definitions.steps import StepKind
from ...domain.runs.journal import OutcomeEntry
from ...domain.statuses import TaskStatus
from .calls import Call, Unloaded

_WAITS = (StepKind.SIGNAL, StepKind.EVENT)


class OpenCalls:
    """Each is unrecorded until the store has named its step, and may be cancelled at any time."""

    def __init__(self) -> None:
        self.awaited: dict[Call, None] = {}
        """Those that the function still waits for, oldest first."""
        self.in_threads: set[Call] = set()
        """Those of them for which a thread is blocked."""
        self.unrecorded: deque[Call] = deque()
        self.by_step: dict[str, Call] = {}
        self.cancelled: dict[Call, None] = {}
        """Those whose steps are to be dropped."""
        self.deliveries = 0
        """How many outcomes the function has got."""
        self._unread: defaultdict[tuple[str, str], deque[OutcomeEntry]] = defaultdict(deque)

    def add(self, call: Call, step: str | None) -> None:
        """Add a call, with the name of its step if it is recorded."""
        if call.future:
            self.awaited[call] = None
        if step is None:
            self.unrecorded.append(call)
        else:
            self._name(call, step)

    def note_recorded(self, steps: Sequence[str]) -> None:
        """Give the oldest unrecorded calls the names of their steps."""
        for step in steps:
            self._name(self.unrecorded.popleft(), step)

    def cancel(self, call: Call) -> None:
        """Stop waiting for a call, unless its outcome has come."""
        if call in self.awaited and call.future:
            self._close(call)
            call.future.cancel()
            self.cancelled[call] = None

    def unload(self) -> None:
        """Raise `Unloaded` wherever the function waits."""
        for call in list(self.awaited):
            self._close(call)
            if call.future and not call.future.done():
                call.future.set_exception(Unloaded())
            call.future = None  # The exception's traceback will refer to the call.

    def deliver(self, outcome: OutcomeEntry) -> None:
        """Give an outcome to its call. An anticipated one comes twice, and counts once."""
        call = self.by_step.pop(outcome.step, None)
        if call is None:
            return
        self.cancelled.pop(call, None)
        if call in self.awaited:
            self._resolve(call, outcome)
        elif call.request.kind in _WAITS and outcome.status is TaskStatus.COMPLETED:
            self._pass_on(call, outcome)

    def take_unread(self, call: Call) -> OutcomeEntry | None:
        """Return what a cancelled wait had taken, if that is what a new call waits for."""
        unread = self._unread.get(call.key) if self._unread else None
        return unread.popleft() if unread else None

    def unread_steps(self) -> list[str]:
        """Return the steps of the cancelled waits whose signals or events no call has taken."""
        return [outcome.step for outcomes in self._unread.values() for outcome in outcomes]

    def _pass_on(self, cancelled: Call, outcome: OutcomeEntry) -> None:
        """A wait that lost a race had taken its signal already. The next such wait gets that."""
        heir = next((call for call in self.awaited if call.key == cancelled.key), None)
        if heir:
            self._resolve(heir, outcome)
            self.cancelled[heir] = None
        else:
            self._unread[cancelled.key].append(outcome)

    def _name(self, call: Call, step: str) -> None:
        call.step = step
        if call.future:
            self.by_step[step] = call

    def _resolve(self, call: Call, outcome: OutcomeEntry) -> None:
        assert call.future
        self._close(call)
        self.deliveries += 1
        if not call.future.done():
            call.future.set_result(outcome)

    def _close(self, call: Call) -> None:
        del self.awaited[call]
        self.in_threads.discard(call)
