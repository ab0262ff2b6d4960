"""A workflow's graph as a Mermaid flowchart."""

import re
from collections.abc import Mapping

from ..domain.definitions.graph import TaskNode
from ..domain.definitions.plan import Plan
from ..domain.definitions.workflow import Quorum
from ..domain.statuses import TaskStatus
from ..domain.times import format_duration

_STYLES = {
    TaskStatus.RUNNING: "fill:#dbeafe,stroke:#2563eb",
    TaskStatus.COMPLETED: "fill:#dcfce7,stroke:#16a34a",
    TaskStatus.FAILED: "fill:#fee2e2,stroke:#dc2626",
    TaskStatus.SKIPPED: "fill:#f3f4f6,stroke:#9ca3af",
}
_UNSAFE_CHARACTER = re.compile(r"[^\w .,()-]")


def mermaid(plan: Plan, statuses: Mapping[str, TaskStatus] | None = None) -> str:
    """Return the flowchart. With `statuses`, each task shows its status and is coloured by it."""
    # Task names cannot be the ids, because a name such as `end` is a keyword in Mermaid.
    ids = {name: f"t{number}" for number, name in enumerate(plan.nodes, 1)}
    lines = ["flowchart TD"]
    for name, node in plan.nodes.items():
        status = statuses[name] if statuses else None
        lines.append(f"    {ids[name]}{_box(node, status)}")
    for name, node in plan.nodes.items():
        arrow = "-.->" if node.definition.when else "-->"
        for needed in node.definition.needs:
            lines.append(f"    {ids[needed]} {arrow} {ids[name]}")
    if statuses:
        for status, style in _STYLES.items():
            lines.append(f"    classDef {status} {style},color:#111")
    return "\n".join(lines)


def _box(node: TaskNode, status: TaskStatus | None) -> str:
    """Return a task's shape, label and style class. A child workflow has a double border."""
    label = "<br>".join(_escape(line) for line in _label_lines(node, status))
    box = f'[["{label}"]]' if node.definition.workflow else f'["{label}"]'
    if status in _STYLES:
        box += f":::{status}"
    return box


def _label_lines(node: TaskNode, status: TaskStatus | None) -> list[str]:
    definition = node.definition
    lines = [node.name]
    if isinstance(definition.join, Quorum):
        lines.append(f"join {definition.join.quorum}")
    elif definition.join != "all":
        lines.append(f"join {definition.join}")
    if definition.for_each:
        lines.append(f"for each {definition.for_each}")
    if definition.wait_for:
        lines.append(f"wait for {definition.signal or definition.event}")
    elif definition.sleep_until:
        lines.append(f"wait until {definition.sleep_until}")
    elif isinstance(definition.sleep, str):
        lines.append(f"wait for {definition.sleep}")
    elif definition.sleep:
        lines.append(f"wait for {format_duration(definition.sleep)}")
    if definition.when:
        lines.append(f"when {definition.when}")
    if status:
        lines.append(status)
    return lines


def _escape(text: str) -> str:
    """Replace each character that Mermaid might interpret with its entity code."""
    return _UNSAFE_CHARACTER.sub(lambda match: f"#{ord(match[0])};", text)
