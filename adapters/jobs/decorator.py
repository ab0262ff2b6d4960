"""The `job` decorator. Most of this tells type checkers what `start` takes and `result` gives."""

from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar, Unpack, overload

from ...application.code.context import Context
from ..workflows.decorating import decorated
from ..workflows.workflow import P, R_co, caller_location
from .job import Job
from .spec import JobOptions

_R = TypeVar("_R")
_Async = Coroutine[Any, Any, _R]


class _WithContext(Protocol[P, R_co]):
    # `Concatenate` would also match a first parameter of any name that has no annotation.
    def __call__(self, ctx: Context, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class _Decorator(Protocol):
    @overload
    def __call__(  # type: ignore[overload-overlap]
        self, function: _WithContext[P, _Async[_R]], /
    ) -> Job[P, _R, _WithContext[P, _Async[_R]]]: ...

    @overload
    def __call__(self, function: _WithContext[P, _R], /) -> Job[P, _R, _WithContext[P, _R]]: ...

    @overload
    def __call__(
        self, function: Callable[P, _Async[_R]], /
    ) -> Job[P, _R, Callable[P, _Async[_R]]]: ...

    @overload
    def __call__(self, function: Callable[P, _R], /) -> Job[P, _R, Callable[P, _R]]: ...


@overload
def job(  # type: ignore[overload-overlap]
    function: _WithContext[P, _Async[_R]], /
) -> Job[P, _R, _WithContext[P, _Async[_R]]]: ...


@overload
def job(function: _WithContext[P, _R], /) -> Job[P, _R, _WithContext[P, _R]]: ...


@overload
def job(function: Callable[P, _Async[_R]], /) -> Job[P, _R, Callable[P, _Async[_R]]]: ...


@overload
def job(function: Callable[P, _R], /) -> Job[P, _R, Callable[P, _R]]: ...


@overload
def job(**options: Unpack[JobOptions]) -> _Decorator: ...


def job(function: Any = None, /, **options: Any) -> Any:
    """Decorate a function, so that it can be started in the background.

    If its worker dies, it is run again, up to `interruptions` times: 3 unless that is given.
    """
    location = caller_location()
    return decorated("job", function, location, lambda function: Job(function, options, location))
