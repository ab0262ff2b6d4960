"""Turns a step's recorded outcome into what its function sees, the first time and on replay."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from ...application.code.bodies import AttemptError
from ...application.output.attempt_output import current_output
from ...domain.conversion import as_json
from ...domain.errors import InputError, StepError
from ...domain.failures import BAD_RESULT, TIMEOUT, is_built_in
from ...domain.runs.journal import OutcomeEntry
from ...domain.values import Json, JsonObject, copy, escape_surrogates
from ...domain.wording import format_path
from ..values.decoding import Decoder, DecodingError

ExceptionClasses = tuple[type[Exception], ...]

_MAX_PART_BYTES = 64 * 1024
_STEP_ATTRIBUTE = "__wakeline_step__"


def read_outcome(decoder: Decoder, raises: ExceptionClasses, outcome: OutcomeEntry) -> Any:
    """Return a step's result as a type, or raise its error."""
    if error := outcome.error:
        raised = _rebuilt(outcome.exception, raises) if outcome.exception else None
        raise _of_step(raised or StepError(error.code, error.message, outcome.step), outcome)
    try:
        return decoder.decode(copy(outcome.result))
    except DecodingError as problem:
        message = f"the {format_path(('result', *problem.path))} of {outcome.step} {problem.cause}"
        raise _of_step(StepError(BAD_RESULT, message, outcome.step), outcome) from None


def read_wait(decoder: Decoder, outcome: OutcomeEntry) -> Any:
    """Do the same for a wait, which raises `TimeoutError` if its time is up."""
    if outcome.error and is_built_in(outcome.error, TIMEOUT):
        raise _of_step(TimeoutError(outcome.error.message), outcome)
    return read_outcome(decoder, (), outcome)


def note_exception(failure: AttemptError, raises: ExceptionClasses) -> None:
    """Add to a step's failure what its function needs, if it is to raise the same class."""
    raised = failure.raised
    if not isinstance(raised, raises):
        return
    attributes = {}
    for name, value in vars(raised).items():
        with suppress(InputError):
            if not name.startswith("__"):
                attributes[name] = as_json(value, _MAX_PART_BYTES)
    parts = {"args": [_as_json_or_text(value) for value in raised.args], "attributes": attributes}
    output = current_output.get()
    classes = [cls.__name__ for cls in type(raised).__mro__ if issubclass(cls, raises)]
    failure.exception = {"classes": classes, **(output.masked_value(parts) if output else parts)}


def step_behind(raised: BaseException | None) -> str | None:
    """Return the step whose error has led to an exception, if one has."""
    seen = set()
    while raised and id(raised) not in seen:
        seen.add(id(raised))
        step: str | None = vars(raised).get(_STEP_ATTRIBUTE)
        if step:
            return step
        if isinstance(raised, BaseExceptionGroup):
            return next(filter(None, map(step_behind, raised.exceptions)), None)
        raised = raised.__cause__ or raised.__context__
    return None


def _of_step(error: Exception, outcome: OutcomeEntry) -> Exception:
    vars(error)[_STEP_ATTRIBUTE] = outcome.step
    return error


def _as_json_or_text(value: object) -> Json:
    try:
        return as_json(value, _MAX_PART_BYTES)
    except InputError:
        return escape_surrogates(str(value)[:_MAX_PART_BYTES])


def _rebuilt(exception: JsonObject, raises: ExceptionClasses) -> Exception | None:
    """Make a recorded exception again. Its class is one of the code's own, found by its name."""
    known = {cls.__name__: cls for cls in _with_subclasses(raises)}
    cls = next((known[name] for name in exception["classes"] if name in known), None)
    if cls is None:
        return None
    arguments = copy(exception["args"])
    try:
        error = cls(*arguments)
    except Exception:  # Its constructor takes something other than it passes on.
        error = cls.__new__(cls)
    error.args = tuple(arguments)
    vars(error).update(copy(exception["attributes"]))
    return error


def _with_subclasses(classes: Sequence[type[Exception]]) -> Iterator[type[Exception]]:
    for cls in classes:
        yield from _with_subclasses(cls.__subclasses__())
        yield cls
