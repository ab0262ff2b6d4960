"""The `durable` decorator. Most of this tells type checkers what `start` takes and gives."""

from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar, Unpack, overload

from ..durable.context import DurableContext, SyncDurableContext
from ..workflows.decorating import decorated
from ..workflows.workflow import P, R_co, caller_location
from .job import Job
from .spec import JobOptions

_R = TypeVar("_R")
_C_contra = TypeVar("_C_contra", contravariant=True)
_Async = Coroutine[Any, Any, _R]


class _WithContext(Protocol[_C_contra, P, R_co]):
    def __call__(self, ctx: _C_contra, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class _Decorator(Protocol):
    @overload
    def __call__(  # type: ignore[overload-overlap]
        self, function: _WithContext[DurableContext, P, _Async[_R]], /
    ) -> Job[P, _R, _WithContext[DurableContext, P, _Async[_R]]]: ...

    @overload
    def __call__(
        self, function: _WithContext[SyncDurableContext, P, _R], /
    ) -> Job[P, _R, _WithContext[SyncDurableContext, P, _R]]: ...

    @overload
    def __call__(
        self, function: Callable[P, _Async[_R]], /
    ) -> Job[P, _R, Callable[P, _Async[_R]]]: ...

    @overload
    def __call__(self, function: Callable[P, _R], /) -> Job[P, _R, Callable[P, _R]]: ...


@overload
def durable(  # type: ignore[overload-overlap]
    function: _WithContext[DurableContext, P, _Async[_R]], /
) -> Job[P, _R, _WithContext[DurableContext, P, _Async[_R]]]: ...


@overload
def durable(
    function: _WithContext[SyncDurableContext, P, _R], /
) -> Job[P, _R, _WithContext[SyncDurableContext, P, _R]]: ...


@overload
def durable(function: Callable[P, _Async[_R]], /) -> Job[P, _R, Callable[P, _Async[_R]]]: ...


@overload
def durable(function: Callable[P, _R], /) -> Job[P, _R, Callable[P, _R]]: ...


@overload
def durable(**options: Unpack[JobOptions]) -> _Decorator: ...


def durable(function: Any = None, /, **options: Any) -> Any:
    """Decorate a function as a job whose steps are recorded.

    After an interruption or a wait it runs again from the top, and each step that had ended gives
    its recorded outcome. So all that has an effect, or can change, belongs in a step.
    """
    location = caller_location()
    options["durable"] = True
    return decorated(
        "durable", function, location, lambda function: Job(function, options, location)
    )
