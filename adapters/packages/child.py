"""The main module of a package's process: `python -m … FOLDER`."""

import asyncio
import glob
import os
import signal
import sys
import threading
from pathlib import Path

from ...application.code.bodies import AttemptError, Body, GraphResult
from ...application.code.context import RemoteContext
from ...application.code.graphs import Invocation
from ...application.code.registry import CodeBundle
from ...domain.errors import InputError
from ...domain.failures import PACKAGE_UNAVAILABLE, Error
from ...domain.runs.results import Result
from ...domain.values import Json, JsonObject, decode, encode, escape_surrogates
from ..bodies.functions import FunctionBody, failure_of
from ..loops import new_loop, run_to_end
from ..workflows.bundles import bundle_in
from .manifest import read_manifest
from .process import GREETING


class _Child:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._bundle = CodeBundle()
        self._loop = new_loop()
        self._calls: dict[int, asyncio.Task[None]] = {}
        self._writing = threading.Lock()
        # The channel moves to descriptors of its own, out of reach of `print` and of commands.
        self._requests, self._replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        self._replies.write(GREETING)

    def live(self) -> None:
        threading.Thread(target=self._read, name="wakeline channel", daemon=True).start()
        try:  # Before the loop runs, since a module may run one of its own as it is imported.
            self._reply(0, self._load())
        except InputError as error:
            text = escape_surrogates(str(error).replace(f"{self._folder}{os.sep}", ""))
            self._fail(0, AttemptError(Error(PACKAGE_UNAVAILABLE, text)))
        run_to_end(self._loop, asyncio.Event().wait())

    def _load(self) -> JsonObject:
        folder, manifest = self._folder, read_manifest(self._folder)
        sys.path.insert(0, str(folder))
        files = [manifest.entry] if manifest.entry else []
        for pattern in manifest.workflows:
            files += sorted(glob.glob(pattern, root_dir=folder, recursive=True)) or [pattern]
        self._bundle = bundle_in(files, folder)
        return _description(self._bundle)

    def _read(self) -> None:
        """Take requests in a thread, so that pings are answered while a body holds the loop."""
        for request in map(decode, self._requests):
            if request["do"] == "ping":
                self._reply(request["id"], {})
            elif request["do"] != "describe":
                self._loop.call_soon_threadsafe(self._take, request)
        if sys.platform != "win32":  # The host is gone.
            os.killpg(0, signal.SIGKILL)
        os._exit(0)

    def _take(self, request: JsonObject) -> None:
        number = request["id"]
        if request["do"] != "cancel":
            self._calls[number] = self._loop.create_task(self._answer(request))
            self._calls[number].add_done_callback(lambda _: self._calls.pop(number))
        elif number in self._calls:
            self._calls[number].cancel()

    async def _answer(self, request: JsonObject) -> None:
        try:
            value = await self._carry_out(request)
        except Exception as error:
            self._fail(
                request["id"], error if isinstance(error, AttemptError) else failure_of(error)
            )
        else:
            result, nodes = value if isinstance(value, GraphResult) else (value, None)
            self._reply(request["id"], {"result": result, "nodes": nodes})

    async def _carry_out(self, request: JsonObject) -> Json:
        bundle, name = self._bundle, request["name"]
        if request["do"] == "graph":
            return await bundle.graphs[name](request["inputs"], request["limit"])
        if request["do"] == "poll":
            return await bundle.reactors[name].pollers[request["poller"]](request["limit"])
        code, context = bundle.workflows[name], RemoteContext(request["context"])
        if request["do"] == "body":
            return await code.bodies[request["task"]](context, request["limit"])
        outcome = Result(request["value"], request["failure"] and Error(**request["failure"]))
        return await code.callbacks[request["task"], request["on"]](context, outcome)

    def _fail(self, number: int, failure: AttemptError) -> None:
        facts = {
            "classes": failure.classes,
            "nodes": failure.nodes,
            "retry_after": failure.retry_after,
        }
        self._reply(number, {"error": [*failure.error.to_json().values()], **facts})

    def _reply(self, number: int, reply: JsonObject) -> None:
        line = encode(reply | {"id": number}).encode() + b"\n"
        with self._writing:
            self._replies.write(line)
            self._replies.flush()


def _reads_results(body: Body | None) -> bool:
    if isinstance(body, Invocation):
        return _reads_results(body.body)
    return isinstance(body, FunctionBody) and body.reads_results


def _description(bundle: CodeBundle) -> JsonObject:
    families = (code.plan.family().values() for code in bundle.workflows.values())
    return {
        "plans": list({plan.text for family in families for plan in family}),
        "graphs": [graph.facts for graph in bundle.graphs.values()],
        "workflows": {
            name: {
                "plan": code.plan.digest,
                "bodies": {task: _reads_results(body) for task, body in code.bodies.items()},
                "callbacks": list(code.callbacks),
                "invokes": dict(code.invokes),
            }
            for name, code in bundle.workflows.items()
        },
        "reactors": {
            name: {
                "definition": one.definition.model_dump(),
                "pollers": list(one.pollers),
                "urls": dict(one.urls),
            }
            for name, one in bundle.reactors.items()
        },
    }


if __name__ == "__main__":
    _Child(Path(sys.argv[1])).live()
