"""The executor behind `asyncio.to_thread`, on the event loops that wakeline creates."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from .threads import note_abandoned_call


class _Call(Future[Any]):
    """asyncio cancels this when its awaiter is cancelled. If it is running, that is refused."""

    def __init__(self, on_abandoned: Callable[["_Call"], None]) -> None:
        super().__init__()
        self._on_abandoned = on_abandoned

    def cancel(self) -> bool:
        if self.running():
            self._on_abandoned(self)
        return super().cancel()

    def run(self, function: Callable[[], Any]) -> None:
        if not self.set_running_or_notify_cancel():
            return
        try:
            self.set_result(function())
        except BaseException as error:
            self.set_exception(error)


class DefaultExecutor(ThreadPoolExecutor):
    """Is bounded like asyncio's own, but counts an abandoned call, and lets it hold up no other.

    asyncio accepts only a `ThreadPoolExecutor`. This one starts no thread itself.
    """

    def __init__(self) -> None:
        super().__init__()
        self._pool = ThreadPoolExecutor(thread_name_prefix="asyncio")

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Call a function in a thread."""
        call = _Call(self._abandon)
        self._pool.submit(call.run, partial(function, *args, **kwargs))
        return call

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Let the threads end once they are idle."""
        self._pool.shutdown(wait, cancel_futures=cancel_futures)

    def _abandon(self, call: _Call) -> None:
        note_abandoned_call(call)
        self._pool.shutdown(wait=False)
        self._pool = ThreadPoolExecutor(thread_name_prefix="asyncio")
