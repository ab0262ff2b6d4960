"""The child process's side of the protocol."""

import asyncio
import faulthandler
import os
import signal
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import NoReturn

import anyio

from ...application.code.bodies import AttemptError, Body
from ...application.code.context import RemoteContext
from ...application.code.control import AttemptControl
from ...application.code.resources import WorkerResources, current_resources
from ...application.output.attempt_output import AttemptOutput
from ...application.output.capture import begin_capture
from ...application.payloads import PayloadValidator
from ...domain.values import MISSING, Json, JsonObject, decode_data
from ...projections.output_buffer import Entry
from ..bodies.functions import failure_of
from ..loops import new_loop, run_to_end
from ..threads import count_abandoned_threads
from ..values.secret_keys import secret_keys
from .protocol import (
    DESCRIPTION_ID,
    GREETING,
    RequestType,
    encode_message,
    failure_to_reply,
    result_to_reply,
)

_STDIN = 0
_STDOUT = 1
_STDERR = 2
# The worker stores a checkpoint at its own pace. This only keeps a tight loop off the pipe.
_CHECKPOINT_INTERVAL_SECONDS = 0.02


def _exit_with_worker() -> NoReturn:
    """End this process and everything that it started, because the worker is gone."""
    if sys.platform != "win32":
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


class _Channel:
    """The connection to the worker. Replies can be sent from any thread."""

    def __init__(self) -> None:
        # Move the channel to private descriptors, so that `print` and commands cannot corrupt it.
        self._input = os.fdopen(os.dup(_STDIN), "rb")
        self._output = os.fdopen(os.dup(_STDOUT), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)
        os.dup2(_STDERR, _STDOUT)
        sys.stdout = sys.stderr
        self._write_lock = threading.Lock()
        self._output.write(GREETING)
        if hasattr(os, "register_at_fork"):
            # The worker learns of this process's death when the channel ends, so no fork holds it.
            os.register_at_fork(after_in_child=partial(os.dup2, _STDIN, self._output.fileno()))

    def requests(self) -> Iterator[JsonObject]:
        """Yield requests until the worker closes the channel."""
        for line in self._input:
            yield decode_data(line)

    def send(self, request_id: int, message: JsonObject) -> None:
        line = encode_message(request_id, message)
        try:
            with self._write_lock:
                self._output.write(line)
                self._output.flush()
        except BrokenPipeError:
            _exit_with_worker()


class RequestServer(ABC):
    """Runs code when the worker asks, until the worker is gone."""

    def __init__(self) -> None:
        self._loop = new_loop()
        # Plain asyncio tasks: another thread starts them, possibly before the loop runs.
        self._calls: dict[int, asyncio.Task[JsonObject]] = {}
        self._controls: dict[int, AttemptControl] = {}
        self._channel = _Channel()
        self.resources = WorkerResources()

    @abstractmethod
    def load(self) -> JsonObject:
        """Get ready, and return the first reply."""

    @abstractmethod
    async def execute(self, request: JsonObject) -> Json:
        """Return the result of a request, or raise `AttemptError`."""

    def serve(self) -> None:
        """Answer requests. It never returns."""
        faulthandler.enable()
        threading.Thread(target=self._read_requests, name="wakeline channel", daemon=True).start()
        # Load before the loop runs, because a module may run its own loop while it is imported.
        self._channel.send(DESCRIPTION_ID, self.load())
        run_to_end(self._loop, anyio.sleep_forever())

    async def call_body(self, body: Body, request: JsonObject) -> Json:
        """Call a body with the context in a request."""
        return await body(self.context_of(request), request["max_payload"])

    def context_of(self, request: JsonObject) -> RemoteContext:
        """Return the context of the attempt that a request for a body or a graph is part of."""
        return RemoteContext(request["context"], self._controls[request["id"]])

    def _read_requests(self) -> None:
        """Read requests in a thread, so that pings are answered while a body blocks the loop."""
        for request in self._channel.requests():
            if request["type"] == RequestType.PING:
                self._channel.send(request["id"], {"abandoned_threads": count_abandoned_threads()})
            else:
                self._loop.call_soon_threadsafe(self._dispatch, request)
        _exit_with_worker()

    def _dispatch(self, request: JsonObject) -> None:
        request_id = request["id"]
        if request["type"] in (RequestType.STOP, RequestType.CANCEL):
            if request_id in self._controls:
                self._controls[request_id].stop()
            if request["type"] == RequestType.CANCEL and request_id in self._calls:
                self._calls[request_id].cancel()
            return
        if request["type"] in (RequestType.BODY, RequestType.GRAPH) and "context" in request:
            self._controls[request_id] = self._new_control(request)
        call = self._calls[request_id] = self._loop.create_task(self._handle(request))
        call.add_done_callback(partial(self._reply, request_id))

    def _new_control(self, request: JsonObject) -> AttemptControl:
        def send_output(entries: list[Entry]) -> None:
            self._channel.send(request["id"], {"output": entries})

        convert = PayloadValidator(request["max_payload"], secret_keys()).value
        return AttemptControl(
            convert,
            partial(self._send_checkpoint, request["id"]),
            _CHECKPOINT_INTERVAL_SECONDS,
            AttemptOutput(request["context"]["logs"], convert, send_output, is_eager=True),
        )

    async def _handle(self, request: JsonObject) -> JsonObject:
        current_resources.set(self.resources)
        if control := self._controls.get(request["id"]):
            begin_capture(control.output)
        try:
            return result_to_reply(await self.execute(request))
        except AttemptError as failure:
            return failure_to_reply(failure)
        except Exception as error:
            return failure_to_reply(failure_of(error))

    async def _send_checkpoint(self, request_id: int, value: Json) -> None:
        self._channel.send(request_id, {"checkpoint": value})

    def _reply(self, request_id: int, call: "asyncio.Task[JsonObject]") -> None:
        del self._calls[request_id]
        if control := self._controls.pop(request_id, None):
            control.close()
            control.output.close()
            if control.latest is not MISSING:
                self._channel.send(request_id, {"checkpoint": control.latest})
        if call.cancelled():
            self._channel.send(request_id, failure_to_reply(failure_of(asyncio.CancelledError())))
        else:
            self._channel.send(request_id, call.result())
