"""The event loops that wakeline makes for itself."""

import asyncio
import signal
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")


def new_loop() -> asyncio.AbstractEventLoop:
    """Return a new loop: uvloop's where it exists."""
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def run_to_end(loop: asyncio.AbstractEventLoop, main: Coroutine[Any, Any, _T]) -> _T:
    """Return what `main` gives. Ctrl-C cancels it, and lets it clean up.

    The loop is not asked to finish its other tasks: a body that ignores its cancellation would
    then keep the process alive.
    """
    root, interrupts = loop.create_task(main), list[int]()

    def interrupt(number: int, _: object) -> None:
        interrupts.append(number)
        # Only an exception reaches a `main` that is blocked. No other task should get one.
        if len(interrupts) > 1 or asyncio.current_task(loop) is root:
            raise KeyboardInterrupt
        loop.call_soon_threadsafe(root.cancel)

    if threading.current_thread() is threading.main_thread():
        previous = signal.signal(signal.SIGINT, interrupt)
    try:
        while True:
            try:
                return loop.run_until_complete(root)
            except asyncio.CancelledError:
                raise KeyboardInterrupt from None
            except (SystemExit, KeyboardInterrupt):
                # asyncio lets these out of any task. One of a body's own fails only that body.
                if root.done() or len(interrupts) > 1:
                    raise
    finally:
        if signal.getsignal(signal.SIGINT) is interrupt:
            signal.signal(signal.SIGINT, previous)
