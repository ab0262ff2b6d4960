"""The public `Job` class."""

from collections.abc import Callable, Mapping
from functools import update_wrapper
from typing import TYPE_CHECKING, Any, Generic, cast

from typing_extensions import TypeVar

from ..bodies.functions import FunctionFacade, importable_name
from ..workflows.spec import Location
from ..workflows.workflow import P, R_co, TypedWorkflow
from .spec import JobSpec
from .starter import JobStarter

_F_co = TypeVar("_F_co", covariant=True, default=Callable[..., Any])


class Job(TypedWorkflow[P, R_co], FunctionFacade, JobStarter[P, R_co], Generic[P, R_co, _F_co]):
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
        return importable_name(self) or (Job, self._arguments)
