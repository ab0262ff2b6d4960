"""The contexts that durable functions receive: one for async functions, and one for sync ones."""

import random
import uuid
from collections.abc import Callable, Coroutine, Mapping
from datetime import datetime
from functools import partial
from typing import Any, NoReturn, TypeVar, overload

from ...application.code.context import Context
from ...application.code.facades import unwrap
from ...application.durable.calls import Call, Restart
from ...application.durable.execution import Execution
from ...application.logs import silent_logger
from ...domain.definitions.steps import PATCHED, StepCall, StepKind
from ...domain.errors import InputError
from ...domain.times import DurationLike, format_time
from ...domain.values import Json
from ...domain.wording import quote
from ..bodies.parameters import CallParameters
from ..entities.entity import E
from ..workflows.workflow import P, TypedWorkflow, Workflow, WorkflowLike
from . import requests
from .calling import calling_place, in_workers_thread
from .entity_handles import DurableEntityHandle, SyncDurableEntityHandle

_T = TypeVar("_T")
_Async = Coroutine[Any, Any, _T]

_random = random.SystemRandom()


class _RecordingContext(Context):
    """What both kinds have. None of these methods waits."""

    def __init__(
        self,
        context: Context,
        execution: Execution,
        find_parameters: Callable[[], CallParameters] | None,
    ) -> None:
        self.run_id = context.run_id
        self.task = context.task
        self.attempt = context.attempt
        self.__wakeline__ = unwrap(context)
        self._plain = context
        self._execution = execution
        self._find_parameters = find_parameters

    @property
    def log(self) -> Any:
        """Return the attempt's logger. It is silent while the function replays, or is unloaded."""
        execution = self._execution
        return silent_logger() if execution.is_replaying or execution.ending else self._plain.log

    def now(self) -> datetime:
        """Return the time, in UTC. A replay gets the same."""
        return datetime.fromisoformat(self._record("now", format_time(self._execution.clock())))

    def random(self) -> float:
        """Return a number from 0 to below 1. A replay gets the same."""
        return float(self._record("random", _random.random()))

    def uuid(self) -> uuid.UUID:
        """Return a random UUID. A replay gets the same."""
        return uuid.UUID(self._record("uuid", str(uuid.uuid4())))

    def set_status(self, value: Any) -> None:
        """Let callers see a JSON value as the run's `status_detail`."""
        execution = self._execution
        stored = requests.stored(value, "the status", execution.max_payload)
        in_workers_thread(execution, partial(execution.set_status, stored))

    def patched(self, name: str) -> bool:
        """Return True, except in a replay of steps that were recorded before this call existed."""
        execution = self._execution
        if not isinstance(name, str) or not name.isprintable():
            raise InputError(f"a patch is named by printable text, not by {quote(name)}.")
        call = Call(PATCHED, StepCall.of(StepKind.VALUE, {"name": name}), calling_place())
        return in_workers_thread(execution, partial(execution.is_patched, call))

    def restart(self, *args: Any, **kwargs: Any) -> NoReturn:
        """End the run, and go on in a new one with these arguments. It never returns."""
        if self._find_parameters is None:
            raise InputError(
                "only a function that is a whole run can restart. Make it a @wakeline.durable job, "
                'and give that to its task as "workflow".'
            )
        parameters = self._find_parameters()
        raise Restart(parameters.stored_input_of(args, kwargs, self._execution.max_payload))

    def _record(self, name: str, value: Json) -> Json:
        call = Call(name, StepCall.of(StepKind.VALUE), calling_place(), value=value)
        return in_workers_thread(self._execution, partial(self._execution.record, call))


class DurableContext(_RecordingContext):
    """The `Context` of an async durable function. Each thing that it awaits here is a step."""

    def entity(self, entity: type[E], key: str) -> DurableEntityHandle[E]:
        """Return a handle on an entity, whose calls are steps."""
        return DurableEntityHandle(self._execution, entity, key)

    def sleep(self, time: DurationLike) -> _Async[None]:
        """Wait for a duration, on no worker."""
        return requests.sleep(self._execution, time).send()

    def sleep_until(self, time: datetime | str) -> _Async[None]:
        """Wait until a time, on no worker."""
        return requests.sleep_until(self._execution, time).send()

    @overload
    def wait_for(
        self,
        signal: str | None,
        type: type[_T],
        *,
        timeout: DurationLike | None = None,
        prompt: str | None = None,
    ) -> _Async[_T]: ...

    @overload
    def wait_for(
        self,
        signal: str | None = None,
        type: Any = Any,
        *,
        timeout: DurationLike | None = None,
        prompt: str | None = None,
        event: str | None = None,
        match: Mapping[str, Any] | None = None,
    ) -> _Async[Any]: ...

    def wait_for(
        self,
        signal: str | None = None,
        type: Any = Any,
        *,
        timeout: DurationLike | None = None,
        prompt: str | None = None,
        event: str | None = None,
        match: Mapping[str, Any] | None = None,
    ) -> _Async[Any]:
        """Return the next such signal or event as a type, or raise `TimeoutError`."""
        return requests.wait_for(
            self._execution, signal, type, timeout, prompt, event, match
        ).send()

    @overload
    def call(
        self, workflow: TypedWorkflow[P, _T], /, *args: P.args, **kwargs: P.kwargs
    ) -> _Async[_T]: ...

    @overload
    def call(
        self, workflow: Workflow | str, input: Any = None, /, **values: Any
    ) -> _Async[Any]: ...

    def call(self, workflow: WorkflowLike | str, /, *args: Any, **kwargs: Any) -> _Async[Any]:
        """Start a child run, and return its result or raise `StepError`."""
        return requests.other_run(self._execution, StepKind.CHILD, workflow, args, kwargs).send()

    @overload
    def start(
        self, workflow: TypedWorkflow[P, Any], /, *args: P.args, **kwargs: P.kwargs
    ) -> _Async[str]: ...

    @overload
    def start(
        self, workflow: Workflow | str, input: Any = None, /, **values: Any
    ) -> _Async[str]: ...

    def start(self, workflow: WorkflowLike | str, /, *args: Any, **kwargs: Any) -> _Async[str]:
        """Start a run that goes its own way, and return its id."""
        return requests.other_run(self._execution, StepKind.START, workflow, args, kwargs).send()


class SyncDurableContext(_RecordingContext):
    """The `Context` of a sync durable function. It is `DurableContext`, with methods that block."""

    def entity(self, entity: type[E], key: str) -> SyncDurableEntityHandle[E]:
        """Return a handle on an entity, whose calls are steps."""
        return SyncDurableEntityHandle(self._execution, entity, key)

    def sleep(self, time: DurationLike) -> None:
        """Wait for a duration, on no worker."""
        requests.sleep(self._execution, time).send_blocking()

    def sleep_until(self, time: datetime | str) -> None:
        """Wait until a time, on no worker."""
        requests.sleep_until(self._execution, time).send_blocking()

    @overload
    def wait_for(
        self,
        signal: str | None,
        type: type[_T],
        *,
        timeout: DurationLike | None = None,
        prompt: str | None = None,
    ) -> _T: ...

    @overload
    def wait_for(
        self,
        signal: str | None = None,
        type: Any = Any,
        *,
        timeout: DurationLike | None = None,
        prompt: str | None = None,
        event: str | None = None,
        match: Mapping[str, Any] | None = None,
    ) -> Any: ...

    def wait_for(
        self,
        signal: str | None = None,
        type: Any = Any,
        *,
        timeout: DurationLike | None = None,
        prompt: str | None = None,
        event: str | None = None,
        match: Mapping[str, Any] | None = None,
    ) -> Any:
        """Return the next such signal or event as a type, or raise `TimeoutError`."""
        request = requests.wait_for(self._execution, signal, type, timeout, prompt, event, match)
        return request.send_blocking()

    @overload
    def call(self, workflow: TypedWorkflow[P, _T], /, *args: P.args, **kwargs: P.kwargs) -> _T: ...

    @overload
    def call(self, workflow: Workflow | str, input: Any = None, /, **values: Any) -> Any: ...

    def call(self, workflow: WorkflowLike | str, /, *args: Any, **kwargs: Any) -> Any:
        """Start a child run, and return its result or raise `StepError`."""
        request = requests.other_run(self._execution, StepKind.CHILD, workflow, args, kwargs)
        return request.send_blocking()

    @overload
    def start(
        self, workflow: TypedWorkflow[P, Any], /, *args: P.args, **kwargs: P.kwargs
    ) -> str: ...

    @overload
    def start(self, workflow: Workflow | str, input: Any = None, /, **values: Any) -> str: ...

    def start(self, workflow: WorkflowLike | str, /, *args: Any, **kwargs: Any) -> str:
        """Start a run that goes its own way, and return its id."""
        request = requests.other_run(self._execution, StepKind.START, workflow, args, kwargs)
        return str(request.send_blocking())
