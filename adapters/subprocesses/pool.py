"""A worker's processes for isolated bodies. Each runs one attempt at a time.

They are started afresh, and not forked: a fork of a process with threads can inherit a held lock.
"""

import asyncio
import base64
import math
import os
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import anyio

from ...application.background import BackgroundTasks
from ...application.code import middleware
from ...application.code.bodies import AttemptError, Body
from ...application.code.context import Context, context_to_json
from ...application.code.facades import unwrap
from ...application.code.resources import WorkerResources
from ...domain.failures import ISOLATION_FAILED, PROCESS_CRASHED, WORKER_CRASHED, Error, is_built_in
from ...domain.values import Json, escape_surrogates
from ..bodies.functions import FunctionBody
from ..files.modules import ALIASED_FILES
from ..processes import describe_exit
from .connection import ChildConnection, ChildGoneError
from .protocol import RequestType

_MAIN_MODULE = f"{__package__}.isolated"
_IDLE_SECONDS = 300
_CORES = os.cpu_count() or 1
# After a crash every task of a worker is set apart at once, and memory may be what ran out.
_MAX_APART = 8


class _Pickled(NamedTuple):
    number: int
    text: str


@dataclass(eq=False)
class _Child:
    connection: ChildConnection
    loaded: set[int] = field(default_factory=set)
    """The numbers of the bodies that it has."""
    idle_timer: asyncio.TimerHandle | None = None


class ProcessPool:
    """Implements `Isolation`. It grows to the number of isolated attempts that run at once.

    With `sets_apart`, the worker's files are all that its process has run. A child that imports
    them is then as good as the worker. A user's own program may have set up anything else.
    """

    def __init__(self, sets_apart: bool, resources: WorkerResources) -> None:
        self._sets_apart = sets_apart
        self._resources = resources
        self._pickled: dict[Body, _Pickled | Error] = {}
        self._unloadable: set[Body] = set()
        self._children: set[_Child] = set()
        self._idle: list[_Child] = []
        self._readers = BackgroundTasks()
        # Importing takes a core, and the worker's heartbeat must still get its share.
        self._starting = anyio.Semaphore(_CORES)
        self._room_apart = anyio.Semaphore(_MAX_APART)

    def can_set_apart(self, body: Body) -> bool:
        """Return whether a body is a function that a child can load, as far as is known."""
        if not self._sets_apart or not isinstance(body, FunctionBody) or body in self._unloadable:
            return False
        return isinstance(self._pickle(body), _Pickled)

    @asynccontextmanager
    async def isolated(self, body: Body, is_requested: bool) -> AsyncIterator[Body]:
        """Lend a body that runs in a child. A package's body or a stub is lent as it is."""
        if not isinstance(body, FunctionBody):
            yield body
        elif is_requested:
            async with self._borrow(body, max_idle=math.inf) as isolated_body:
                yield isolated_body
        else:
            try:
                async with self._room_apart, self._borrow(body, max_idle=_CORES) as isolated_body:
                    yield isolated_body
            except AttemptError as failure:
                raise _as_worker_crash(failure) from None

    async def close(self) -> None:
        """End the processes."""
        for child in self._children:
            child.connection.close("was stopped")
        await self._readers.drain(1)

    def _pickle(self, body: FunctionBody) -> _Pickled | Error:
        import cloudpickle

        if body not in self._pickled:
            try:
                text = base64.b64encode(cloudpickle.dumps(self._with_surroundings(body))).decode()
                self._pickled[body] = _Pickled(len(self._pickled), text)
            except Exception as error:  # A user's own `__reduce__` may raise anything.
                self._pickled[body] = _isolation_error(f"cannot be pickled ({error})")
        return self._pickled[body]

    def _with_surroundings(self, body: FunctionBody) -> tuple[object, ...]:
        """Return what `isolated.py` loads."""
        import cloudpickle

        settings = self._resources.settings
        try:
            cloudpickle.dumps(settings)
        except Exception:  # Only a body that starts a job would miss the provider.
            settings = replace(settings, credential_provider=None)
        return middleware.installed, self._resources.overrides, settings, body

    @asynccontextmanager
    async def _borrow(self, body: FunctionBody, max_idle: float) -> AsyncIterator[Body]:
        pickled = self._pickle(body)
        if isinstance(pickled, Error):
            raise AttemptError(pickled)
        try:
            child = await self._ready_child(pickled)
        except (AttemptError, ChildGoneError) as error:
            self._unloadable.add(body)
            cause = error.error if isinstance(error, AttemptError) else f"the process {error}"
            raise AttemptError(_isolation_error(f"cannot be loaded there ({cause})")) from None
        try:
            yield partial(_call, child.connection, pickled.number, body.reads_results)
        finally:
            if len(self._idle) < max_idle and not child.connection.is_closed:
                self._keep_warm(child)
            else:
                child.connection.close("was stopped")

    async def _ready_child(self, pickled: _Pickled) -> _Child:
        """Return a child that has loaded a body: an idle one if there is any, or else a new one."""
        child = self._take_idle(pickled.number)
        if child and pickled.number in child.loaded:
            return child
        try:
            async with self._starting:
                child = child or self._take_idle(pickled.number) or await self._spawn()
                if pickled.number not in child.loaded:
                    await _load(child, pickled)
        except BaseException:
            if child:
                child.connection.close("was stopped")
            raise
        return child

    async def _spawn(self) -> _Child:
        child = _Child(await ChildConnection.spawn(_MAIN_MODULE))
        self._children.add(child)
        self._readers.start(self._read_until_death(child))
        return child

    async def _read_until_death(self, child: _Child) -> None:
        await child.connection.read_replies()
        if child in self._idle:
            self._wake(child)
        await child.connection.wait_for_exit()
        self._children.discard(child)

    def _take_idle(self, number: int) -> _Child | None:
        alive = [child for child in reversed(self._idle) if not child.connection.is_closed]
        child = max(alive, key=lambda one: number in one.loaded, default=None)
        if child:
            self._wake(child)
        return child

    def _keep_warm(self, child: _Child) -> None:
        loop = asyncio.get_running_loop()
        child.idle_timer = loop.call_later(_IDLE_SECONDS, child.connection.close, "was idle")
        self._idle.append(child)

    def _wake(self, child: _Child) -> None:
        self._idle.remove(child)
        if child.idle_timer:
            child.idle_timer.cancel()


async def _load(child: _Child, pickled: _Pickled) -> None:
    request = {
        "type": RequestType.LOAD,
        "body": pickled.number,
        "pickle": pickled.text,
        "path": [str(entry) for entry in sys.path],
        "aliases": ALIASED_FILES,
    }
    with child.connection.importing():
        await child.connection.call(request, kills=True)
    child.loaded.add(pickled.number)


async def _call(
    connection: ChildConnection,
    number: int,
    reads_results: bool,
    context: Context,
    max_payload: int,
) -> Json:
    request = {
        "type": RequestType.BODY,
        "body": number,
        "context": context_to_json(context, with_results=reads_results),
        "max_payload": max_payload,
    }
    try:
        reply = await connection.call(request, unwrap(context).control, kills=True)
    except ChildGoneError:
        ending = describe_exit(await connection.wait_for_exit())
        raise AttemptError(Error(PROCESS_CRASHED, f"the task's process {ending}.")) from None
    return reply["result"]


def _as_worker_crash(failure: AttemptError) -> AttemptError:
    """Give a crash the code by which the `retry.on` and the rules of a task know one."""
    if not is_built_in(failure.error, PROCESS_CRASHED):
        return failure
    error = Error(WORKER_CRASHED, f"{failure.error.message} It ran apart from other work.")
    return AttemptError(error, classes=(PROCESS_CRASHED,))


def _isolation_error(cause: str) -> Error:
    message = (
        f"the function cannot run in another process, since it {cause}. "
        "Define it at the top level of a module that a second process can import."
    )
    return Error(ISOLATION_FAILED, escape_surrogates(message))
