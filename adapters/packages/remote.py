"""Stand-ins for the code of a package, which call its process by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from ...application.code.bodies import Body, Callback, GraphResult
from ...application.code.context import Context, carried
from ...application.code.graphs import GraphInfo
from ...application.code.registry import CodeBundle, ReactorCode
from ...domain.definitions.plan import Plan
from ...domain.reactors.definition import ReactorDefinition
from ...domain.runs.results import Result
from ...domain.values import Json, JsonObject
from .process import Process


@dataclass(frozen=True)
class _Workflow:
    plan: Plan
    bodies: Mapping[str, Body]
    callbacks: Mapping[tuple[str, str], Callback]
    invokes: Mapping[str, str]


@dataclass(frozen=True)
class _Graph:
    process: Process
    facts: GraphInfo

    async def __call__(self, inputs: Mapping[str, Any], max_payload: int) -> GraphResult:
        names = inputs if "**" in self.facts.inputs else self.facts.inputs
        wanted = {name: inputs[name] for name in names if name in inputs}
        request = {"do": "graph", "name": self.facts.name, "inputs": wanted, "limit": max_payload}
        reply = await self.process.call(request)
        return GraphResult(reply["result"], reply["nodes"])


def remote_bundle(process: Process, described: JsonObject, owner: str) -> CodeBundle:
    """Return the bundle that a process has described."""
    plans = {plan.digest: plan for plan in map(Plan.from_text, described["plans"])}
    for plan in plans.values():
        plan.included = {digest: plans[digest] for digest in plan.children.values()}
    workflows = {
        name: _Workflow(
            plans[one["plan"]],
            {
                task: partial(_body, process, name, task, reads)
                for task, reads in one["bodies"].items()
            },
            {
                (task, on): partial(_callback, process, name, task, on)
                for task, on in one["callbacks"]
            },
            one["invokes"],
        )
        for name, one in described["workflows"].items()
    }
    reactors = {
        name: ReactorCode(
            ReactorDefinition(**one["definition"]),
            {poller: partial(_poll, process, name, poller) for poller in one["pollers"]},
            one["urls"],
        )
        for name, one in described["reactors"].items()
    }
    graphs = {facts[0]: _Graph(process, GraphInfo(*facts)) for facts in described["graphs"]}
    return CodeBundle(workflows, graphs, reactors, owner)


async def _body(
    process: Process, name: str, task: str, reads_results: bool, context: Context, max_payload: int
) -> Json:
    request = {"do": "body", "name": name, "task": task, "limit": max_payload}
    reply = await process.call(request | {"context": carried(context, reads_results)})
    return (
        reply["result"] if reply["nodes"] is None else GraphResult(reply["result"], reply["nodes"])
    )


async def _callback(
    process: Process, name: str, task: str, on: str, context: Context, outcome: Result[Any]
) -> None:
    request = {"do": "callback", "name": name, "task": task, "on": on, "context": carried(context)}
    error = outcome.error and outcome.error.to_json()
    await process.call(request | {"value": outcome.value, "failure": error})


async def _poll(process: Process, name: str, poller: str, max_payload: int) -> Json:
    request = {"do": "poll", "name": name, "poller": poller, "limit": max_payload}
    return (await process.call(request))["result"]
