"""Reaches what gevent's monkey patching has replaced.

Under gevent a "thread" is a greenlet. An event loop in one would block every other greenlet, and
would count as their running loop too. So wakeline's threads are always the operating system's.
So are the locks that they share: gevent's own lose wake-ups between real threads.
"""

import importlib
import sys
import threading
from collections.abc import Callable
from typing import Any


def unpatched(module: str, name: str) -> Any:
    """Return a member of a standard module, as it is without gevent."""
    if monkey := sys.modules.get("gevent.monkey"):
        return monkey.get_original(module, name)
    return getattr(importlib.import_module(module), name)


def start_daemon_thread(target: Callable[[], object], name: str) -> None:
    """Start a real thread, which does not keep the process alive."""
    if _is_patched():
        unpatched("_thread", "start_new_thread")(target, ())
    else:
        threading.Thread(target=target, name=name, daemon=True).start()


def real_lock() -> "threading.Lock":
    """Return a lock for real threads. Its holder must not give way to another greenlet."""
    lock: threading.Lock = unpatched("_thread", "allocate_lock")()
    return lock


class ThreadEvent:
    """Is set once, by any thread. A greenlet that waits for it lets other greenlets run."""

    def __init__(self) -> None:
        self._unset = real_lock()
        self._unset.acquire()
        self._watchers: list[Any] = []
        self._watchers_lock = real_lock()

    def set(self) -> None:
        """Wake all who wait."""
        self._unset.release()
        with self._watchers_lock:
            for watcher in self._watchers:
                watcher.send()

    def wait(self) -> None:
        """Return once the event is set."""
        if _is_patched():
            self._wait_in_greenlet()
        else:
            with self._unset:
                pass

    def _wait_in_greenlet(self) -> None:
        woken = importlib.import_module("gevent.event").Event()
        # Sending to such a watcher is the one thing that another thread may do to a hub.
        with sys.modules["gevent"].get_hub().loop.async_() as watcher:
            watcher.start(woken.set)
            with self._watchers_lock:
                self._watchers.append(watcher)
            try:
                if self._unset.locked():
                    woken.wait()
            finally:
                with self._watchers_lock:
                    self._watchers.remove(watcher)


def _is_patched() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return bool(monkey and monkey.is_module_patched("threading"))
