"""A workflow's graph as a Mermaid flowchart."""

import re
from collections.abc import Mapping

from ..domain.definitions.plan import Plan, TaskNode
from ..domain.definitions.workflow import Quorum
from ..domain.statuses import TaskStatus
from ..domain.times import format_duration

_COLOURS = {
    TaskStatus.RUNNING: "fill:#dbeafe,stroke:#2563eb",
    TaskStatus.COMPLETED: "fill:#dcfce7,stroke:#16a34a",
    TaskStatus.FAILED: "fill:#fee2e2,stroke:#dc2626",
    TaskStatus.SKIPPED: "fill:#f3f4f6,stroke:#9ca3af",
}


def mermaid(plan: Plan, statuses: Mapping[str, TaskStatus] | None = None) -> str:
    """Return the flowchart. Nodes are numbered, since a task may be called `end`."""
    ids = {name: f"t{number}" for number, name in enumerate(plan.nodes, 1)}
    lines = ["flowchart TD"]
    for name, node in plan.nodes.items():
        status = statuses[name] if statuses else None
        label = "<br>".join(map(_escape, _label(node, status)))
        shape = f'[["{label}"]]' if node.definition.workflow else f'["{label}"]'
        lines.append(f"    {ids[name]}{shape}{f':::{status}' if status in _COLOURS else ''}")
    for name, node in plan.nodes.items():
        arrow = "-.->" if node.definition.when else "-->"
        lines += (f"    {ids[needed]} {arrow} {ids[name]}" for needed in node.definition.needs)
    if statuses:
        lines += (f"    classDef {one} {colour},color:#111" for one, colour in _COLOURS.items())
    return "\n".join(lines)


def _label(node: TaskNode, status: TaskStatus | None) -> list[str]:
    task, parts = node.definition, [node.name]
    if task.join != "all":
        parts.append(f"join {task.join.quorum if isinstance(task.join, Quorum) else task.join}")
    if task.for_each:
        parts.append(f"for each {task.for_each}")
    if task.wait_for or task.sleep:
        parts.append(f"wait for {task.wait_for or format_duration(task.sleep or 0)}")
    if task.when:
        parts.append(f"when {task.when}")
    return [*parts, status] if status else parts


def _escape(text: str) -> str:
    return re.sub(r"[^\w .,()-]", lambda found: f"#{ord(found[0])};", text)
