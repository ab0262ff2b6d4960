"""A definition as a run pins it: named by its content, with its graph worked out."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from typing import Self

from ..errors import HistoryError, InputError, NotFoundError
from ..values import JsonObject, decode, encode
from ..wording import quote, suggestion
from .limits import Limit
from .retry import RetryPolicy
from .rules import Always
from .validation import validate
from .workflow import MAX_ELEMENTS, Quorum, TaskDefinition, WorkflowDefinition

_BODY_KEYS = ("call", "run", "http", "invokes", "with", "args_from")
_COMPENSATION = ":compensate"
_ELEMENT = re.compile(r"([^\[]+)\[(0|[1-9][0-9]{0,4})\]")
# With no `max_parallel`. Releasing all elements at once would make one very large commit.
_USUAL_WIDTH = 1000
_HTTP_TIMEOUT = 300.0
_ONCE = RetryPolicy.model_construct()


def element_name(task: str, index: int) -> str:
    """Return the name of one element of a task. No declared task can have it."""
    return f"{task}[{index}]"


def compensation_name(task: str) -> str:
    """Return the name of the task that compensates a task or an element."""
    return task + _COMPENSATION


def split_task_name(name: str) -> tuple[str, int | None, bool]:
    """Return the declared task in a name, its element's index, and whether it is a compensation."""
    done = name.removesuffix(_COMPENSATION)
    found = _ELEMENT.fullmatch(done)
    return (found[1], int(found[2]), done != name) if found else (done, None, done != name)


@dataclass(slots=True, eq=False)
class TaskNode:
    """A task's place in the graph, with the workflow's defaults applied."""

    name: str
    definition: TaskDefinition
    retry: RetryPolicy
    timeout: float | None
    required: int
    """How many dependencies must complete."""
    waits_for_all: bool
    """Whether every dependency must end before the task may run."""
    awaited: frozenset[str]
    """The dependencies that must end even if the join is met sooner."""
    has_body: bool
    """Whether a worker must lend the task a slot."""
    queue: str
    limit: Limit | None
    dependants: list["TaskNode"] = field(default_factory=list)
    element: "TaskNode | None" = None
    """With `for_each`: the node that its elements share. `width` of them may be under way."""
    width: int = 0
    compensation: "TaskNode | None" = None
    owner: "TaskNode | None" = None
    """For an element or a compensation: the declared task."""


class Nodes(dict[str, TaskNode]):
    """The declared tasks. The name of an element or a compensation finds its node too."""

    def __missing__(self, name: str) -> TaskNode:
        declared, index, compensates = split_task_name(name)
        node = self.get(declared)
        if node and (index is None) == (node.element is None):
            node = node.compensation if compensates else node.element
            if node:
                return node
        raise KeyError(name)

    def has(self, name: str) -> bool:
        """Tell whether a task, an element or a compensation could have this name."""
        try:
            return bool(self[name])
        except KeyError:
            return False


class Plan:
    """An immutable, valid definition.

    `children` pins each child workflow that came with it, by name, to a digest. `parameters`
    names what each task's function took, so that history can show arguments without the code.
    """

    def __init__(
        self,
        definition: WorkflowDefinition,
        children: Mapping[str, str] | None = None,
        parameters: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.definition = definition
        self.name = definition.name
        self.children = dict(children or {})
        self.parameters = dict(parameters or {})
        self.included: dict[str, Plan] = {}
        """The plans that `children` pins, by digest. Whoever makes or loads a plan adds them."""
        retry = definition.defaults.retry or _ONCE
        self.nodes = Nodes(
            (name, _node(name, task, definition, retry)) for name, task in definition.tasks.items()
        )
        for node in self.nodes.values():
            for needed in node.definition.needs:
                self.nodes[needed].dependants.append(node)

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Read what `text` wrote. Nothing that it names is imported."""
        try:
            stored = decode(text)
            definition, problems = validate(stored["workflow"])
            if problems or not definition:
                raise ValueError(problems[0])
            plan = cls(definition, stored["children"], stored["parameters"])
        except (ValueError, TypeError, KeyError) as error:
            raise HistoryError(f"a stored definition is not valid: {error}") from None
        plan.text = text
        return plan

    @cached_property
    def document(self) -> JsonObject:
        """Return the definition as a workflow file would hold it."""
        return self.definition.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    @cached_property
    def text(self) -> str:
        """Return the stored form."""
        return encode(
            {"workflow": self.document, "children": self.children, "parameters": self.parameters}
        )

    @cached_property
    def digest(self) -> str:
        """Return the SHA-256 of the stored form."""
        return sha256(self.text.encode()).hexdigest()

    @cached_property
    def roots(self) -> list[TaskNode]:
        """Return the tasks that need none."""
        return [node for node in self.nodes.values() if not node.definition.needs]

    @cached_property
    def leaves(self) -> list[str]:
        """Return the names of the tasks that none needs."""
        return [node.name for node in self.nodes.values() if not node.dependants]

    @cached_property
    def order(self) -> list[TaskNode]:
        """Return all tasks in graph order: each after those it needs."""
        unmet = {name: len(node.definition.needs) for name, node in self.nodes.items()}
        order = list(self.roots)
        for node in order:
            for dependant in node.dependants:
                unmet[dependant.name] -= 1
                if not unmet[dependant.name]:
                    order.append(dependant)
        return order

    @cached_property
    def queues(self) -> list[str]:
        """Return the queues that its tasks name."""
        return sorted({node.queue for node in self.nodes.values()} - {""})

    @cached_property
    def signals(self) -> list[str]:
        """Return the names of the signals that its tasks wait for."""
        return sorted(filter(None, {task.wait_for for task in self.definition.tasks.values()}))

    @cached_property
    def compensated(self) -> list[TaskNode]:
        """Return the tasks that have a compensation, each before those it needs."""
        return [node for node in reversed(self.order) if node.compensation]

    def body(self, task: str) -> JsonObject:
        """Return the keys that say what a task executes."""
        declared, _, compensates = split_task_name(task)
        keys = self.document["tasks"][declared]
        if compensates:
            keys = {"call": keys["compensate"]["call"], "with": keys.get("with", {})}
        return {key: keys[key] for key in _BODY_KEYS if key in keys}

    def family(self) -> dict[str, "Plan"]:
        """Return this plan and all that it includes, however deeply, by digest."""
        found, waiting = {}, [self]
        while waiting:
            plan = waiting.pop()
            if plan.digest not in found:
                found[plan.digest] = plan
                waiting += plan.included.values()
        return found

    def node(self, name: str) -> TaskNode:
        """Return the task that a user named, or raise `NotFoundError`."""
        if not isinstance(name, str):
            raise InputError(f"a task is named here by its name, as text, not by {quote(name)}.")
        if not self.nodes.has(name):
            hint = suggestion(name, self.nodes)
            raise NotFoundError(f'workflow "{self.name}" has no task {quote(name, 210)}.{hint}')
        return self.nodes[name]


def _node(
    name: str, task: TaskDefinition, workflow: WorkflowDefinition, retry: RetryPolicy
) -> TaskNode:
    if task.join == "all" or not task.needs:
        # A rule that only reads the context must not let a task run after a failure above it.
        rule_decides = task.when and (isinstance(task.when, Always) or task.when.tasks())
        lenient = task.allow_failed_deps or workflow.default_rule == "always" or rule_decides
        required, waits_for_all = 0 if lenient else len(task.needs), True
    else:
        required = task.join.quorum if isinstance(task.join, Quorum) else 1
        waits_for_all = task.when is not None
    # Defaults are meant for work. They would cut a wait short, or repeat it.
    waits = task.sleep is not None or task.wait_for is not None
    timeout = None if waits else workflow.defaults.timeout or (_HTTP_TIMEOUT if task.http else None)
    node = TaskNode(
        name,
        task,
        retry=task.retry or (_ONCE if waits else retry),
        timeout=task.timeout or timeout,
        required=required,
        waits_for_all=waits_for_all,
        awaited=frozenset(task.results_from or ()),
        has_body=bool(task.call or task.run or task.http or task.invokes),
        queue=task.queue or "",
        limit=task.limit,
    )
    if undo := task.compensate:
        node.compensation = replace(
            _below(
                node, compensation_name(name), TaskDefinition.model_validate({"call": undo.call})
            ),
            retry=undo.retry or task.retry or retry,
            timeout=undo.timeout or (node.timeout if node.has_body else workflow.defaults.timeout),
            has_body=True,
            limit=None,
        )
    if task.for_each is not None:
        alone = task.model_copy(update={"needs": (), "when": None, "for_each": None})
        node.element = _below(node, name, alone)
        # An element that waits, or that its own limit blocks, must not keep the others out.
        is_unbounded = waits or (task.limit and task.limit.per)
        node.width = task.max_parallel or (MAX_ELEMENTS if is_unbounded else _USUAL_WIDTH)
        node.has_body, node.limit, node.retry, node.timeout = False, None, _ONCE, None
    return node


def _below(node: TaskNode, name: str, definition: TaskDefinition) -> TaskNode:
    return replace(node, name=name, definition=definition, owner=node, dependants=[], required=0)
