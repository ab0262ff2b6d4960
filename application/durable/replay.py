"""Matches the calls of a replay with those that are recorded, and says how they differ."""

import os
import traceback
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterable, Sequence
from itertools import islice

from ...domain.definitions.steps import PATCHED, StepCall, StepKind
from ...domain.runs.journal import CallEntry, Entry
from ...domain.values import MISSING, JsonObject, escape_surrogates, json_equal
from ...domain.wording import quote, shortened
from ...projections.divergence import Divergence
from ..code.bodies import AttemptError
from .calls import Call, Place, Restart

_MAX_COMPARED = 1000
_MAX_CALL_LENGTH = 400
_MAX_VALUE_LENGTH = 160


class RecordedCalls:
    """The recorded calls that a replay has yet to make.

    They are matched by name and arguments, and only then by order, because `asyncio.wait` and
    `as_completed` begin their tasks in the order of a set.
    """

    def __init__(self, entries: Iterable[Entry]) -> None:
        self.by_step: dict[str, CallEntry] = {}
        self._by_key: defaultdict[tuple[str, str], deque[CallEntry]] = defaultdict(deque)
        self._by_name: defaultdict[str, OrderedDict[str, CallEntry]] = defaultdict(OrderedDict)
        for entry in entries:
            if type(entry) is CallEntry:
                self.by_step[entry.step] = entry
                self._by_key[entry.name, entry.call.digest].append(entry)
                self._by_name[entry.name][entry.step] = entry

    def peek(self, call: Call) -> CallEntry | None:
        """Return the first recorded call that is the same as this one."""
        if not self.by_step:
            return None
        if entries := self._by_key.get(call.key):
            return entries[0]
        if call.has_arguments is None:
            return None
        for entry in islice(self._by_name[call.name].values(), _MAX_COMPARED):
            if entry.call.kind is call.request.kind and call.has_arguments(entry.call.arguments):
                return entry
        return None

    def has_had(self, call: Call) -> bool:
        """Return whether any such call is recorded, whether or not it has been made."""
        return call.key in self._by_key

    def claim(self, call: Call) -> CallEntry | None:
        """Do the same, and count that call as made."""
        entry = self.peek(call)
        if entry:
            del self.by_step[entry.step]
            del self._by_name[entry.name][entry.step]
            self._by_key[entry.name, entry.call.digest].remove(entry)
        return entry

    def divergence(self, calls: Sequence[Call], raised: BaseException | None = None) -> Divergence:
        """Describe the first call that was not made, and what the function did in its place.

        That is one of some other `calls`. If there is none, the function has ended.
        """
        recorded = next(iter(self.by_step.values()))
        is_patch = recorded.name == PATCHED and recorded.call.kind is StepKind.VALUE
        namesake = next((call for call in calls if call.name == recorded.name), None)
        if calls:
            call = namesake or calls[0]
            compared = recorded.call if namesake else None
            asked = f"asks for {describe_call(call.name, call.request, compared)}"
            place = call.place
        else:
            asked = _describe_ending(raised)
            place = _place_of(raised)
        return Divergence(
            step=recorded.step,
            recorded=describe_call(
                recorded.name, recorded.call, namesake.request if namesake else None
            ),
            asked=asked,
            line=describe_place(place),
            patch=recorded.call.arguments["name"] if is_patch else None,
        )


def describe_call(name: str, call: StepCall, other: StepCall | None = None) -> str:
    """Return a call as Python would write it, without the arguments that `other` has too."""
    arguments = call.arguments
    differing = _differing(arguments, other.arguments) if other else arguments
    parts = [f"{key}={quote(value, _MAX_VALUE_LENGTH)}" for key, value in differing.items()]
    if differing.keys() != arguments.keys() and len(arguments) > 1:
        parts.append("…")
    prefix = "" if call.kind in (StepKind.CALL, StepKind.VALUE, name) else f"the {call.kind} "
    return shortened(f"{prefix}{name}({', '.join(parts)})", _MAX_CALL_LENGTH)


def describe_place(place: Place | None) -> str | None:
    """Return a place as `FILE:LINE`, with a path that is short if it can be."""
    if place is None:
        return None
    file = place.file.removeprefix(os.getcwd() + os.sep)
    return escape_surrogates(f"{file}:{place.line}")


def _describe_ending(raised: BaseException | None) -> str:
    if raised is None:
        return "returns before it"
    if isinstance(raised, Restart):
        return "restarts before it"
    if isinstance(raised, AttemptError):
        return f"fails before it ({raised.error})"
    return f"raises {type(raised).__name__} before it"  # Its message might hold a secret.


def _place_of(raised: BaseException | None) -> Place | None:
    """Return the innermost line of a traceback that is not wakeline's own."""
    place = None
    for frame, line in traceback.walk_tb(raised.__traceback__ if raised else None):
        if not frame.f_globals.get("__name__", "").startswith("wakeline."):
            place = Place(frame.f_code.co_filename, line)
    return place


def _differing(own: JsonObject, other: JsonObject, path: str = "") -> JsonObject:
    """Return those of some values that differ from the others, as deep as they are objects."""
    differing: JsonObject = {}
    for key, value in own.items():
        theirs = other.get(key, MISSING)
        if isinstance(value, dict) and isinstance(theirs, dict):
            inner = _differing(value, theirs, f"{path}{key}.")
            differing |= inner or ({} if json_equal(value, theirs) else {path + key: value})
        elif not json_equal(value, theirs):
            differing[path + key] = value
    return differing
