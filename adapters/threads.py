"""The threads that sync bodies, and other blocking calls, run in.

A thread cannot be killed. The usual pools are bounded and are joined at exit, so hung bodies would
starve other tasks and keep a stopped worker alive. These are unbounded, and are daemons.
"""

import asyncio
import contextvars
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

_T = TypeVar("_T")
_Job = tuple[Callable[[], Any], "asyncio.Future[Any]"]
_IDLE_LIMIT = 10.0
_idle: list[SimpleQueue[_Job]] = []

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def in_thread(function: Callable[[], _T]) -> "asyncio.Future[_T]":
    """Return a future of what a function gives. Cancelling it only drops the result."""
    future: asyncio.Future[_T] = asyncio.get_running_loop().create_future()
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=[inbox], name="wakeline", daemon=True).start()
    inbox.put((partial(contextvars.copy_context().run, function), future))
    return future


def _serve(inbox: SimpleQueue[_Job]) -> None:
    while True:
        try:
            _do(*inbox.get(timeout=_IDLE_LIMIT), inbox)
        except Empty:
            with suppress(ValueError):  # Somebody has just picked this thread.
                _idle.remove(inbox)
                return


def _do(
    function: Callable[[], Any], future: "asyncio.Future[Any]", inbox: SimpleQueue[_Job]
) -> None:
    value, error = None, None
    try:
        value = function()
    except Exception as raised:
        error = raised
    _idle.append(inbox)
    with suppress(RuntimeError):  # The loop has closed.
        future.get_loop().call_soon_threadsafe(_settle, future, value, error)


def _settle(future: "asyncio.Future[Any]", value: Any, error: Exception | None) -> None:
    if future.done():
        return
    if error:
        future.set_exception(error)
    else:
        future.set_result(value)
