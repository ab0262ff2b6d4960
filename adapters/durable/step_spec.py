"""The internal object behind a step, and the steps that this process has imported."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Literal, TypedDict

from ...application.code.bodies import AttemptError, Body
from ...application.code.context import Context
from ...application.code.resources import WorkerResources, current_resources
from ...application.durable.calls import Call
from ...application.durable.execution import Execution
from ...domain.definitions.retry import RetryPolicy
from ...domain.definitions.steps import StepCall, StepKind
from ...domain.definitions.validation import field_problems
from ...domain.definitions.workflow import TaskDefinition
from ...domain.errors import DefinitionError, InputError, Problem
from ...domain.fields import check_name
from ...domain.times import DurationLike
from ...domain.values import Json, JsonObject
from ...domain.wording import quote
from ..bodies.functions import FunctionBody, FunctionFacade, UserFunction
from ..bodies.parameters import CallParameters
from ..bodies.signatures import name_of
from ..workflows.decorating import require_known_options, with_limit_named
from ..workflows.spec import Location, function_reference
from .calling import Request, calling_place
from .outcomes import ExceptionClasses, note_exception, read_outcome

_INTERRUPTIONS = 3

imported_steps: dict[str, "StepSpec"] = {}
"""By `module:name`. A worker finds a step that has a queue here, and imports nothing for it."""


class StepOptions(TypedDict, total=False):
    """The keys of a task that a step can have, and the exceptions that it raises as themselves."""

    name: str
    retry: RetryPolicy | int | Mapping[str, Any]
    timeout: DurationLike
    interruptions: int
    limit: Mapping[str, Any] | Sequence[Mapping[str, Any]]
    queue: str
    isolate: Literal["process"]
    logs: Literal["all", "default", "none"]
    raises: type[Exception] | Sequence[type[Exception]]


class StepBody(FunctionBody):
    """The body of a step."""

    def __init__(self, name: str, function: UserFunction, raises: ExceptionClasses) -> None:
        super().__init__(name, function, with_={}, args_from={}, readers=None)
        self._raises = raises

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the function's value as JSON."""
        return await noting_exception(super().__call__, self._raises, context, max_payload)


class StepSpec:
    """The parameters are read on first use, when the types in their annotations all exist."""

    def __init__(self, step: Any, options: Mapping[str, Any], location: Location) -> None:
        require_known_options("step", options, StepOptions.__annotations__, location)
        self._step: FunctionFacade = step
        self._location = location
        self.name = (
            options.get("name") or getattr(step, "__name__", "") or name_of(step.__wrapped__)
        )
        with self._reporting_problems():
            check_name(self.name)
            self._raises = _exception_classes(options.get("raises", ()))
        keys = {key: value for key, value in options.items() if key not in ("name", "raises")}
        reference = function_reference(step)
        fields = {"call": reference, "interruptions": _INTERRUPTIONS}
        fields |= with_limit_named(keys, self.name)
        if problems := field_problems(TaskDefinition, fields, ("tasks", self.name)):
            raise location.error(problems)
        self._task = TaskDefinition.model_validate(fields)
        self._definition = self._task.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        imported_steps[reference] = self

    @cached_property
    def function(self) -> UserFunction:
        """Return the function, or raise `DefinitionError`."""
        with self._reporting_problems():
            return UserFunction(self._step)  # type: ignore[arg-type]

    def body_for(self, resources: WorkerResources | None) -> Body:
        """Return the step's body, or the one that a test has put in its place."""
        stub = resources.replaced_steps.get(self.name) if resources else None
        return partial(noting_exception, stub, self._raises) if stub else self._own_body

    def request(
        self, execution: Execution, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> Request:
        """Return a call with these arguments, or raise `InputError`."""
        parameters = self._parameters
        if args and isinstance(args[0], Context):
            raise InputError(f'cannot call "{self.name}" with a context: a step gets its own.')
        arguments = parameters.stored_input_of(args, kwargs, execution.max_payload)
        if self._defaults_for_limits:
            arguments = self._defaults_for_limits | arguments
        call = Call(
            self.name,
            StepCall.of(StepKind.CALL, arguments, self._definition),
            calling_place(),
            self.body_for(current_resources.get()),
            has_arguments=partial(parameters.are_equal, arguments),
        )
        return Request(execution, call, partial(read_outcome, parameters.result, self._raises))

    @cached_property
    def _own_body(self) -> Body:
        return StepBody(self.name, self.function, self._raises)

    @cached_property
    def _parameters(self) -> CallParameters:
        with self._reporting_problems():
            if next(iter(self.function.signature.parameters), None) in ("self", "cls"):
                raise InputError("it cannot be a method, since its arguments are stored.")
            return CallParameters(self.name, self._step.__wrapped__, verb="call")

    @cached_property
    def _defaults_for_limits(self) -> JsonObject:
        parameters = self._parameters
        with self._reporting_problems():
            return parameters.defaults_for([limit.per for limit in self._task.limits if limit.per])

    @contextmanager
    def _reporting_problems(self) -> Iterator[None]:
        try:
            yield
        except DefinitionError:
            raise
        except ValueError as error:
            message = f"step {quote(self.name)}: {str(error).removesuffix('.')}."
            raise self._location.error([Problem(message)]) from None


def find_step(name: str, reference: str) -> StepSpec | None:
    """Return an imported step. Its module may have another name here, or it may have moved."""
    step = imported_steps.get(reference)
    if step and step.name == name:
        return step
    namesakes = [step for step in imported_steps.values() if step.name == name]
    return namesakes[0] if len(namesakes) == 1 else None


def _exception_classes(raises: Any) -> ExceptionClasses:
    classes = tuple(raises) if isinstance(raises, list | tuple) else (raises,)
    for cls in classes:
        if not (isinstance(cls, type) and issubclass(cls, Exception)):
            raise InputError(f'"raises" lists classes of exceptions, not {quote(cls)}.')
    return classes


async def noting_exception(
    body: Callable[[Context, int], Any],
    raises: ExceptionClasses,
    context: Context,
    max_payload: int,
) -> Json:
    """Call a body. If it raises one of some classes, add what its function needs to do so too."""
    try:
        return await body(context, max_payload)
    except AttemptError as failure:
        note_exception(failure, raises)
        raise
