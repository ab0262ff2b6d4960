"""The public `Job` class."""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import update_wrapper
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Generic, cast

from typing_extensions import TypeVar

from ..bodies.functions import FunctionFacade
from ..workflows.spec import Location
from ..workflows.workflow import WorkflowLike
from .spec import JobSpec
from .starter import JobStarter, P, R_co

_F_co = TypeVar("_F_co", covariant=True, default=Callable[..., Any])


class Job(WorkflowLike, FunctionFacade, JobStarter[P, R_co], Generic[P, R_co, _F_co]):
    """A function that can also be started, as a workflow of one task. `job` makes one."""

    def __init__(self, function: Any, options: Mapping[str, Any], location: Location) -> None:
        update_wrapper(cast("Any", self), function, updated=())
        self._arguments = (function, options, location)
        job = JobSpec(self, options, location)
        self.__wakeline__ = job.workflow
        super().__init__(job, {})

    if TYPE_CHECKING:

        @property
        def __call__(self) -> _F_co:
            """Call the plain function."""

    else:

        def __call__(self, /, *args, **kwargs):
            """Call the plain function."""
            return self.__wrapped__(*args, **kwargs)

    def __repr__(self) -> str:
        return f"Job({self.name!r})"

    def __reduce__(self) -> str | tuple[Any, ...]:
        name: str = getattr(self, "__qualname__", "")
        with suppress(AttributeError, KeyError):
            if (
                self.__module__ != "__main__"
                and attrgetter(name)(sys.modules[self.__module__]) is self
            ):
                return name  # Another process can import it.
        return Job, self._arguments
