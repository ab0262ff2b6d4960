"""The event loops that wakeline creates for itself.

`anyio.run` and `asyncio.run` are not used, because they wait for every remaining task when they
end. A task body that ignores its cancellation would then keep the process alive.
"""

import asyncio
import signal
import threading
from collections.abc import Coroutine
from types import FrameType
from typing import Any, TypeVar

from .default_executor import DefaultExecutor

_T = TypeVar("_T")


def new_loop() -> asyncio.AbstractEventLoop:
    """Return a new event loop, which is uvloop's if that is installed."""
    try:
        import uvloop
    except ImportError:
        loop = asyncio.new_event_loop()
    else:
        loop = uvloop.new_event_loop()
    loop.set_default_executor(DefaultExecutor())
    return loop


def running_loop() -> asyncio.AbstractEventLoop | None:
    """Return the loop that is running in this thread, if any is."""
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def run_to_end(loop: asyncio.AbstractEventLoop, main: Coroutine[Any, Any, _T]) -> _T:
    """Run `main` on a loop and return its result, without waiting for the loop's other tasks.

    The first Ctrl-C cancels `main` and lets it clean up. A second one does not wait for that.
    """
    main_task = loop.create_task(main)
    interrupt_count = 0

    def on_interrupt(_signal_number: int, _frame: FrameType | None) -> None:
        nonlocal interrupt_count
        interrupt_count += 1
        # If `main` is running, it may be in a blocking call, which only an exception can end.
        # Any other task that is running must not get that exception.
        if interrupt_count > 1 or asyncio.current_task(loop) is main_task:
            raise KeyboardInterrupt
        loop.call_soon_threadsafe(main_task.cancel)

    if threading.current_thread() is threading.main_thread():
        previous_handler = signal.signal(signal.SIGINT, on_interrupt)
    try:
        while True:
            try:
                return loop.run_until_complete(main_task)
            except asyncio.CancelledError:
                raise KeyboardInterrupt from None
            except (SystemExit, KeyboardInterrupt):
                # asyncio stops the loop when any task raises one of these. If a task body raised
                # it, only that body should fail, so the loop is started again.
                if main_task.done() or interrupt_count > 1:
                    raise
    finally:
        # The handler is not ours in another thread, or if `main` has installed its own.
        if signal.getsignal(signal.SIGINT) is on_interrupt:
            signal.signal(signal.SIGINT, previous_handler)
