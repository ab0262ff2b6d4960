"""The main module of a package's process. Its one argument is the package's folder."""

import asyncio
import glob
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import anyio

from ...application.code.bodies import AttemptError, Body, GraphResult, WorkflowCode
from ...application.code.context import RemoteContext
from ...application.code.graphs import GraphBody
from ...application.code.inputs import result_from_json
from ...application.code.registry import CodeBundle, ReactorCode
from ...domain.errors import InputError
from ...domain.failures import PACKAGE_UNAVAILABLE, Error
from ...domain.values import Json, JsonObject, decode, escape_surrogates
from ..bodies.functions import FunctionBody, failure_of
from ..loops import new_loop, run_to_end
from ..workflows.bundles import load_bundle
from .manifest import read_manifest
from .protocol import DESCRIPTION_ID, GREETING, RequestType, encode_message, failure_to_reply

_STDIN = 0
_STDOUT = 1
_STDERR = 2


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

    def requests(self) -> Iterator[JsonObject]:
        """Yield requests until the worker closes the channel."""
        for line in self._input:
            yield decode(line)

    def reply(self, request_id: int, reply: JsonObject) -> None:
        line = encode_message(request_id, reply)
        with self._write_lock:
            self._output.write(line)
            self._output.flush()


class _PackageServer:
    """Loads a package, and runs its code when the worker asks."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._bundle = CodeBundle()
        self._loop = new_loop()
        # Plain asyncio tasks: another thread starts them, possibly before the loop runs.
        self._calls: dict[int, asyncio.Task[None]] = {}
        self._channel = _Channel()

    def serve(self) -> None:
        threading.Thread(target=self._read_requests, name="wakeline channel", daemon=True).start()
        # Load before the loop runs, because a module may run its own loop while it is imported.
        self._channel.reply(DESCRIPTION_ID, self._load())
        run_to_end(self._loop, anyio.sleep_forever())

    def _load(self) -> JsonObject:
        """Load the package, and return its description or the failure as a reply."""
        try:
            self._bundle = _load_bundle(self._folder)
        except InputError as error:
            # The folder is a temporary copy, so its path would mean nothing to the user.
            message = escape_surrogates(str(error).replace(f"{self._folder}{os.sep}", ""))
            return failure_to_reply(AttemptError(Error(PACKAGE_UNAVAILABLE, message)))
        return _describe_bundle(self._bundle)

    def _read_requests(self) -> None:
        """Read requests in a thread, so that pings are answered while a body blocks the loop."""
        for request in self._channel.requests():
            if request["type"] == RequestType.PING:
                self._channel.reply(request["id"], {})
            else:
                self._loop.call_soon_threadsafe(self._dispatch, request)
        # The worker is gone. End this process and everything that it started.
        if sys.platform != "win32":
            os.killpg(0, signal.SIGKILL)
        os._exit(0)

    def _dispatch(self, request: JsonObject) -> None:
        request_id = request["id"]
        if request["type"] == RequestType.CANCEL:
            if request_id in self._calls:
                self._calls[request_id].cancel()
            return
        call = self._loop.create_task(self._handle(request))
        self._calls[request_id] = call
        call.add_done_callback(lambda _: self._calls.pop(request_id))

    async def _handle(self, request: JsonObject) -> None:
        try:
            reply = _result_to_reply(await self._execute(request))
        except AttemptError as failure:
            reply = failure_to_reply(failure)
        except Exception as error:
            reply = failure_to_reply(failure_of(error))
        self._channel.reply(request["id"], reply)

    async def _execute(self, request: JsonObject) -> Json:
        if request["type"] == RequestType.GRAPH:
            graph = self._bundle.graphs[request["graph"]]
            return await graph(request["inputs"], request["max_payload"])
        if request["type"] == RequestType.POLL:
            poll = self._bundle.reactors[request["reactor"]].pollers[request["accumulator"]]
            return await poll(request["max_payload"])
        workflow = self._bundle.workflows[request["workflow"]]
        context = RemoteContext(request["context"])
        if request["type"] == RequestType.BODY:
            body = workflow.bodies[request["task"]]
            return await body(context, request["max_payload"])
        callback = workflow.callbacks[request["task"], request["hook"]]
        await callback(context, result_from_json(request["outcome"]))
        return None


def _load_bundle(folder: Path) -> CodeBundle:
    manifest = read_manifest(folder)
    sys.path.insert(0, str(folder))
    files = [manifest.entry] if manifest.entry else []
    for pattern in manifest.workflows:
        matches = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
        # With no match, load the pattern itself, which reports that the file is missing.
        files += matches or [pattern]
    return load_bundle(files, folder)


def _result_to_reply(value: Json) -> JsonObject:
    if isinstance(value, GraphResult):
        return {"result": value.result, "nodes": value.nodes}
    return {"result": value, "nodes": None}


def _describe_bundle(bundle: CodeBundle) -> JsonObject:
    """Return the description from which `remote_bundle` builds the worker's proxies."""
    plans: set[str] = set()
    for code in bundle.workflows.values():
        plans.update(plan.text for plan in code.plan.family().values())
    return {
        "plans": list(plans),
        "workflows": {name: _describe_workflow(code) for name, code in bundle.workflows.items()},
        "graphs": {name: graph.info._asdict() for name, graph in bundle.graphs.items()},
        "reactors": {name: _describe_reactor(code) for name, code in bundle.reactors.items()},
    }


def _describe_workflow(code: WorkflowCode) -> JsonObject:
    bodies = {task: {"reads_results": _reads_results(body)} for task, body in code.bodies.items()}
    return {
        "digest": code.plan.digest,
        "bodies": bodies,
        "callbacks": list(code.callbacks),
        "invokes": dict(code.invokes),
    }


def _describe_reactor(code: ReactorCode) -> JsonObject:
    return {
        "definition": code.definition.model_dump(),
        "pollers": list(code.pollers),
        "urls": dict(code.urls),
    }


def _reads_results(body: Body | None) -> bool:
    if isinstance(body, GraphBody):
        return _reads_results(body.body)
    return isinstance(body, FunctionBody) and body.reads_results


if __name__ == "__main__":
    _PackageServer(Path(sys.argv[1])).serve()
