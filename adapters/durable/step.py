"""The `step` decorator, and the `Step` that it makes."""

import secrets
from collections.abc import Callable, Mapping
from functools import update_wrapper
from typing import Any, Generic, Protocol, TypeVar, Unpack, cast, overload

from ...application.code.context import Context, RemoteContext
from ...application.durable.execution import current_execution
from ...domain.ids import RUN_ID_LENGTH
from ..bodies.functions import FunctionFacade, importable_name
from ..workflows.decorating import decorated
from ..workflows.spec import Location
from ..workflows.workflow import P, R_co, caller_location
from .calling import is_in_workers_thread, running_loop
from .step_spec import StepOptions, StepSpec

_R = TypeVar("_R")

# With these, `inspect.iscoroutinefunction` sees through a step.
_FUNCTION_ATTRIBUTES = ("__code__", "__defaults__", "__kwdefaults__")


class Step(FunctionFacade, Generic[P, R_co]):
    """A function whose calls are recorded, if a durable function makes them. `step` makes one."""

    def __init__(self, function: Any, options: Mapping[str, Any], location: Location) -> None:
        update_wrapper(cast("Any", self), function, updated=())
        for name in _FUNCTION_ATTRIBUTES:
            if hasattr(function, name):
                setattr(self, name, getattr(function, name))
        self._arguments = (function, options, location)
        self._spec = StepSpec(self, options, location)

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R_co:
        """Call it as a step or, outside a durable function, as the plain function."""
        execution = current_execution.get()
        if execution is None:
            return cast("R_co", self._call_plainly(args, kwargs))
        request = self._spec.request(execution, args, kwargs)
        if self._spec.function.is_async:
            return cast("R_co", request.send() if running_loop() else request.send_blocking())
        if not is_in_workers_thread(execution):
            return cast("R_co", request.send_blocking())
        # It cannot block here, so it must be awaited, though its own code does not say so.
        return cast("R_co", request.send(is_sync_step=True))

    def __repr__(self) -> str:
        return f"Step({self._spec.name!r})"

    def __reduce__(self) -> str | tuple[Any, ...]:
        return importable_name(self) or (Step, self._arguments)

    def _call_plainly(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        first = next(iter(self._spec.function.signature.parameters.values()), None)
        if first and first.is_context:
            args = (_context_of_no_run(self._spec.name), *args)
        return self.__wrapped__(*args, **kwargs)


def _context_of_no_run(step: str) -> Context:
    inputs: dict[str, Any] = {
        "idempotency_key": secrets.token_hex(RUN_ID_LENGTH // 2),
        "workflow": "",
        **{key: {} for key in ("values", "results", "headers", "defaults")},
        **dict.fromkeys(("results_from", "last_checkpoint")),
    }
    return RemoteContext({"run": "", "task": step, "attempt": 1, "inputs": inputs})


class _WithContext(Protocol[P, R_co]):
    def __call__(self, ctx: Context, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class _Decorator(Protocol):
    @overload
    def __call__(self, function: _WithContext[P, _R], /) -> Step[P, _R]: ...

    @overload
    def __call__(self, function: Callable[P, _R], /) -> Step[P, _R]: ...


@overload
def step(function: _WithContext[P, _R], /) -> Step[P, _R]: ...


@overload
def step(function: Callable[P, _R], /) -> Step[P, _R]: ...


@overload
def step(**options: Unpack[StepOptions]) -> _Decorator: ...


def step(function: Any = None, /, **options: Any) -> Any:
    """Decorate a function, so that a durable function's calls of it are tasks of its run.

    Its arguments and its result are recorded, and a replay gets that result without running it.
    """
    location = caller_location()
    return decorated("step", function, location, lambda function: Step(function, options, location))
