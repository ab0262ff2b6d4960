"""The main module of a package's process. Its one argument is the package's folder."""

import glob
import os
import sys
from pathlib import Path

from ...application.code.bodies import AttemptError, Body, WorkflowCode
from ...application.code.context import RemoteContext
from ...application.code.graphs import GraphBody
from ...application.code.inputs import result_from_json
from ...application.code.registry import CodeBundle, ReactorCode
from ...domain.definitions.task_names import split_task_name
from ...domain.errors import InputError
from ...domain.failures import PACKAGE_UNAVAILABLE, Error
from ...domain.values import Json, JsonObject, escape_surrogates
from ..bodies.functions import FunctionBody
from ..subprocesses.pool import ProcessPool
from ..subprocesses.protocol import RequestType, failure_to_reply
from ..subprocesses.server import RequestServer
from ..workflows.bundles import load_bundle
from .manifest import read_manifest


class _PackageServer(RequestServer):
    """Loads a package, and runs its code when the worker asks."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder
        self._bundle = CodeBundle()
        self._pool = ProcessPool(sets_apart=False, resources=self.resources)

    def load(self) -> JsonObject:
        """Load the package, and return its description or the failure as a reply."""
        try:
            self._bundle = _load_bundle(self._folder)
        except InputError as error:
            return failure_to_reply(
                AttemptError(Error(PACKAGE_UNAVAILABLE, self._tidy(str(error))))
            )
        description = _describe_bundle(self._bundle)
        for workflow in description["workflows"].values():
            workflow["warnings"] = [self._tidy(warning) for warning in workflow["warnings"]]
        return description

    async def execute(self, request: JsonObject) -> Json:
        if request["type"] == RequestType.GRAPH:
            graph = self._bundle.graphs[request["graph"]]
            inputs = self.context_of(request) if "context" in request else request["inputs"]
            return await graph(inputs, request["max_payload"])
        if request["type"] == RequestType.POLL:
            poll = self._bundle.reactors[request["reactor"]].pollers[request["accumulator"]]
            return await poll(request["max_payload"])
        workflow = self._bundle.workflows[request["workflow"]]
        if request["type"] == RequestType.BODY:
            return await self._execute_body(workflow, request)
        callback = workflow.callbacks[request["task"], request["hook"]]
        await callback(RemoteContext(request["context"]), result_from_json(request["outcome"]))
        return None

    async def _execute_body(self, workflow: WorkflowCode, request: JsonObject) -> Json:
        body = workflow.bodies[request["task"]]
        declared, _, _ = split_task_name(request["task"])
        if not workflow.plan.nodes[declared].definition.isolate:
            return await self.call_body(body, request)
        async with self._pool.isolated(body, is_requested=True) as isolated_body:
            return await self.call_body(isolated_body, request)

    def _tidy(self, message: str) -> str:
        # The folder is a temporary copy, so its path would mean nothing to the user.
        return escape_surrogates(message.replace(f"{self._folder}{os.sep}", ""))


def _load_bundle(folder: Path) -> CodeBundle:
    manifest = read_manifest(folder)
    sys.path.insert(0, str(folder))
    files = [manifest.entry] if manifest.entry else []
    for pattern in manifest.workflows:
        matches = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
        # With no match, load the pattern itself, which reports that the file is missing.
        files += matches or [pattern]
    bundle = load_bundle(files, folder)
    for name in bundle.entities:
        raise InputError(
            f"the entity {name} must be in the worker's own process. "
            "Give its file to the worker, and not in a package."
        )
    for name, code in bundle.workflows.items():
        if code.plan.is_durable:
            raise InputError(
                f'"{name}" has a durable function, which must run in the worker\'s own process. '
                "Give its file to the worker, and not in a package."
            )
    return bundle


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
        "warnings": code.warnings,
    }


def _describe_reactor(code: ReactorCode) -> JsonObject:
    return {
        "definition": code.definition.model_dump(),
        "pollers": list(code.pollers),
        "urls": dict(code.urls),
    }


def _reads_results(body: Body | None) -> bool:
    if isinstance(body, GraphBody):
        return body.graph_takes_context or _reads_results(body.body)
    return isinstance(body, FunctionBody) and body.reads_results


if __name__ == "__main__":
    _PackageServer(Path(sys.argv[1])).serve()
