"""Reaches what gevent's monkey patching has replaced.

Under gevent a "thread" is a greenlet. An event loop in one would block every other greenlet, and
would count as their running loop too. So wakeline's threads are always the operating system's.
"""

import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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


@contextmanager
def waiting_for_thread() -> Iterator[None]:
    """Let a block wait for a real thread. gevent would take that for a deadlock, and raise."""
    if not _is_patched():
        yield
        return
    # The hub goes on for as long as it has anything to watch.
    with sys.modules["gevent"].get_hub().loop.async_() as watcher:
        watcher.start(lambda: None)
        yield


def _is_patched() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return bool(monkey and monkey.is_module_patched("threading"))
