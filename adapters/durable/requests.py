"""The steps that a durable function's context makes: sleeps, waits and other runs."""

from collections.abc import Hashable, Mapping, Sequence
from datetime import datetime, timedelta
from functools import lru_cache, partial
from typing import Any

from pydantic import ValidationError

from ...application.code.registry import CodeBundle
from ...application.durable.calls import Call, ChildCode
from ...application.durable.execution import Execution
from ...application.payloads import PayloadValidator
from ...domain.definitions.steps import StepCall, StepKind, step_node
from ...domain.errors import InputError
from ...domain.times import format_time, parse_duration, parse_time
from ...domain.values import Json, JsonObject
from ..values.decoding import Decoder
from ..values.secret_keys import secret_keys
from ..workflows.assembly import with_descendants
from ..workflows.calls import call_of, checked_name
from .calling import Request, calling_place
from .outcomes import read_outcome, read_wait

_ANY = Decoder(Any)
_SHORTEST_TIMEOUT_SECONDS = 0.001
_read_as_it_is = partial(read_outcome, _ANY, ())


def sleep(execution: Execution, time: object) -> Request:
    """Return a sleep for a duration. What is left until a deadline may be less than nothing."""
    if isinstance(time, timedelta):
        time = max(time, timedelta())
    request = StepCall.of(
        StepKind.SLEEP, {"seconds": parse_duration(time)}, {"sleep": "{{seconds}}"}
    )
    return Request(execution, Call("sleep", request, calling_place()), _read_as_it_is)


def sleep_until(execution: Execution, time: object) -> Request:
    """Return a sleep until a time."""
    if isinstance(time, datetime) and time.tzinfo is None:
        raise InputError("the time to sleep until has no time zone. Count from ctx.now().")
    arguments = {"time": format_time(parse_time(time))}
    request = StepCall.of(StepKind.SLEEP, arguments, {"sleep_until": "{{time}}"})
    return Request(execution, Call("sleep_until", request, calling_place()), _read_as_it_is)


def wait_for(
    execution: Execution,
    signal: object,
    annotation: Any,
    timeout: object,
    prompt: object,
    event: object,
    match: object,
) -> Request:
    """Return a wait for a signal or a published event. The step has the name of that."""
    if (signal is None) == (event is None):
        raise InputError("wait_for needs either a signal's name or event=.")
    decoder = _decoder_of(annotation) if isinstance(annotation, Hashable) else Decoder(annotation)
    if signal is None:
        if prompt is not None:
            raise InputError("a prompt is for a signal, and not for an event.")
        name = checked_name(event)
        arguments = stored_mapping({} if match is None else match, "match", execution.max_payload)
        request = StepCall.of(StepKind.EVENT, arguments)
        wait: JsonObject = {"event": name}
    else:
        if match is not None:
            raise InputError("match is for an event. A signal is sent to one run.")
        name = checked_name(signal)
        request = StepCall.of(StepKind.SIGNAL)
        wait = {"signal": name}
        if annotation is not Any and decoder.schema:
            wait["schema"] = decoder.schema
        if prompt is not None:
            wait["prompt"] = stored(str(prompt), "the prompt", execution.max_payload)
    definition: JsonObject = {"wait_for": wait}
    if timeout is not None:
        definition["timeout"] = max(parse_duration(timeout), _SHORTEST_TIMEOUT_SECONDS)
    try:
        step_node(name, definition)
    except ValidationError as error:
        raise InputError(f'cannot wait for "{name}": {error.errors()[0]["msg"]}.') from None
    call = Call(name, request._replace(definition=definition), calling_place())
    return Request(execution, call, partial(read_wait, decoder))


def other_run(
    execution: Execution,
    kind: StepKind,
    workflow: object,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
) -> Request:
    """Return a step that starts a run. It has the name of that run's workflow."""
    name, arguments, code, parameters = call_of(workflow, args, kwargs, execution.max_payload)
    child = ChildCode(code.plan, CodeBundle(with_descendants([code]))) if code else None
    call = Call(
        name, StepCall.of(kind, arguments, {"workflow": name}), calling_place(), child=child
    )
    if parameters is None:
        return Request(execution, call, _read_as_it_is)
    call.has_arguments = partial(parameters.are_equal, arguments)
    decoder = parameters.result if kind is StepKind.CHILD else _ANY
    return Request(execution, call, partial(read_outcome, decoder, ()))


def stored(value: object, name: str, max_payload: int) -> Json:
    """Return a value as it is stored, or raise an `InputError` that calls it by a name."""
    return PayloadValidator(max_payload, secret_keys()).value(value, name)


def stored_mapping(value: object, name: str, max_payload: int) -> JsonObject:
    """Do the same for a value that must be an object."""
    return PayloadValidator(max_payload, secret_keys()).mapping(value, name)


@lru_cache(maxsize=256)
def _decoder_of(annotation: Any) -> Decoder:
    return Decoder(annotation)
