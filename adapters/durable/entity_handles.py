"""The handles by which a durable function commands an entity. Each call is a step."""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from functools import partial
from typing import Any, Concatenate, Generic, TypeVar, cast

from ...application.code.resources import current_resources
from ...application.durable.calls import Call
from ...application.durable.execution import Execution
from ...domain.definitions.steps import StepCall, StepKind
from ...domain.entities.requests import check_entity_key
from ...domain.errors import Refuse
from ...domain.values import JsonObject
from ..entities.commands import Command
from ..entities.entity import E, spec_of
from ..entities.serving import INTERRUPTIONS, command_as_step
from ..workflows.workflow import P
from .calling import Request, calling_place
from .outcomes import read_outcome
from .step_spec import noting_exception

_R = TypeVar("_R")

_DEFINITION = {"call": "wakeline:Entity", "interruptions": INTERRUPTIONS}


class _Handle(Generic[E]):
    def __init__(self, execution: Execution, entity: type[E], key: str) -> None:
        self.key = check_entity_key(key)
        self._execution = execution
        self._spec = spec_of(entity)

    def _request(self, method: object, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Request:
        command = self._spec.command_of(method)
        arguments = command.arguments_of(args, kwargs, self._execution.max_payload)
        values = {"key": self.key, "arguments": arguments}
        resources = current_resources.get()
        stub = resources.replaced_steps.get(command.label) if resources else None
        body = stub or partial(command_as_step, self._spec, command.name)
        call = Call(
            command.label,
            StepCall.of(StepKind.CALL, values, _DEFINITION),
            calling_place(),
            partial(noting_exception, body, (Refuse,)),
            has_arguments=partial(_are_equal, command, values),
        )
        read = partial(read_outcome, command.parameters.result, (Refuse,))
        return Request(self._execution, call, read)


class DurableEntityHandle(_Handle[E]):
    """One entity, in an async durable function."""

    def call(
        self, command: Callable[Concatenate[E, P], _R], /, *args: P.args, **kwargs: P.kwargs
    ) -> Coroutine[Any, Any, _R]:
        """Give a command exactly once, and return its reply or raise `Refuse`."""
        return self._request(command, args, kwargs).send()


class SyncDurableEntityHandle(_Handle[E]):
    """One entity, in a sync durable function."""

    def call(
        self, command: Callable[Concatenate[E, P], _R], /, *args: P.args, **kwargs: P.kwargs
    ) -> _R:
        """Give a command exactly once, and return its reply or raise `Refuse`."""
        return cast("_R", self._request(command, args, kwargs).send_blocking())


def _are_equal(command: Command, first: JsonObject, second: JsonObject) -> bool:
    is_same_entity = first["key"] == second.get("key")
    return is_same_entity and command.parameters.are_equal(first["arguments"], second["arguments"])
