"""Notices the calls that an async durable function has forgotten to await."""

import weakref
from collections.abc import Coroutine
from typing import Any, NamedTuple

from ...domain.errors import InputError
from .calls import Call
from .loop import FunctionLoop
from .replay import describe_place


class _Made(NamedTuple):
    call: Call
    coroutine: "weakref.ref[Coroutine[Any, Any, Any]]"
    tasks_created: int


class Unawaited:
    """A program may hold a call and await it later, or never, so only clear cases count."""

    def __init__(self, loop: FunctionLoop) -> None:
        self._loop = loop
        self._latest: _Made | None = None
        self._of_sync_steps: dict[Call, None] = {}

    def add(self, call: Call, coroutine: Coroutine[Any, Any, Any], is_sync_step: bool) -> None:
        """Note a new call, or raise `InputError` if the one before it was thrown away."""
        self._require_latest_is_kept()
        self._latest = _Made(call, weakref.ref(coroutine), self._loop.tasks_created)
        if is_sync_step:  # No type checker warns of these.
            self._of_sync_steps[call] = None

    def discard(self, call: Call) -> None:
        """Note that a call is being awaited."""
        self._of_sync_steps.pop(call, None)
        if self._latest and self._latest.call is call:
            self._latest = None

    def require_none(self) -> None:
        """Raise `InputError` if the function, which has returned, has forgotten a call."""
        self._require_latest_is_kept()
        for call in self._of_sync_steps:
            raise _forgotten(call)

    def _require_latest_is_kept(self) -> None:
        made, self._latest = self._latest, None
        # If a task has been created since, it may have had the call, and been cancelled.
        if made and made.coroutine() is None and made.tasks_created == self._loop.tasks_created:
            raise _forgotten(made.call)


def _forgotten(call: Call) -> InputError:
    return InputError(
        f'the step "{call.name}" was called at {describe_place(call.place)}, and never ran. '
        "An async durable function must await each step, even a sync one."
    )
