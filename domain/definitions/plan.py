"""The plan: a definition as a run pins it, with its digest and its graph of tasks."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from typing import Self

from ..errors import HistoryError, InputError, NotFoundError
from ..formats import FORMAT_1, FORMAT_2
from ..values import JsonObject, decode, encode
from ..wording import QUOTED_NAME_WIDTH, quote, suggestion
from .input_schema import defaults_in
from .limits import Limit
from .retry import STORED_DEFINITION, RetryPolicy
from .rules import Always
from .validation import validate
from .workflow import (
    BODY_KINDS,
    MAX_ELEMENTS,
    Compensation,
    Defaults,
    Quorum,
    TaskDefinition,
    WorkflowDefinition,
)

SHORT_DIGEST_LENGTH = 12

_BODY_KEYS = (*BODY_KINDS, "invokes", "with", "args_from")
_COMPENSATION_SUFFIX = ":compensate"
_ELEMENT_NAME = re.compile(r"([^\[]+)\[(0|[1-9][0-9]{0,4})\]")
_DEFAULT_MAX_PARALLEL = 1000  # Releasing all elements at once would make one very large commit.
_DEFAULT_HTTP_TIMEOUT_SECONDS = 300.0
_NO_RETRY = RetryPolicy.model_construct()
_FORMAT_2_WORKFLOW_KEYS = frozenset(
    {"version", "pinned", "compensate_on", "retention"}
    | {"priority", "concurrency", "debounce", "schedule", "timezone", "on"}
)
_FORMAT_2_TASK_KEYS = frozenset(
    {"interruptions", "isolate", "failures", "cancel_losers", "logs", "sleep_until"}
)


def element_name(task: str, index: int) -> str:
    """Return the name of one element of a `for_each` task. No declared task can have this name."""
    return f"{task}[{index}]"


def compensation_name(task: str) -> str:
    """Return the name of the task that compensates a task or an element."""
    return task + _COMPENSATION_SUFFIX


def split_task_name(name: str) -> tuple[str, int | None, bool]:
    """Split a name into the declared task, the element's index, and whether it is a compensation.

    For example, `ship[2]:compensate` gives `("ship", 2, True)`.
    """
    base_name = name.removesuffix(_COMPENSATION_SUFFIX)
    is_compensation = base_name != name
    match = _ELEMENT_NAME.fullmatch(base_name)
    if match:
        return match[1], int(match[2]), is_compensation
    return base_name, None, is_compensation


@dataclass(slots=True, eq=False)
class TaskNode:
    """A task's place in the graph, with the workflow's defaults applied."""

    name: str
    definition: TaskDefinition
    retry: RetryPolicy
    timeout: float | None
    interruptions: int
    """How many interrupted attempts are begun again, before `retry` decides."""
    required: int
    """How many dependencies must complete."""
    waits_for_all: bool
    """Whether every dependency must end before the task may run."""
    awaited: frozenset[str]
    """The dependencies that must end even if the join is met sooner."""
    has_body: bool
    """Whether the task executes something, and so needs a worker's slot."""
    queue: str
    """The task's queue, or `""` for the default one."""
    limits: tuple[Limit, ...]
    """In the order in which the task takes their places."""
    logs: str
    """What is kept of what an attempt writes: `all`, `default` or `none`."""
    dependants: list["TaskNode"] = field(default_factory=list)
    element: "TaskNode | None" = None
    """For a `for_each` task: the node that all its elements share."""
    width: int = 0
    """For a `for_each` task: how many elements may be in progress at once."""
    compensation: "TaskNode | None" = None
    owner: "TaskNode | None" = None
    """For an element or a compensation: the node of the declared task."""


class TaskNodes(dict[str, TaskNode]):
    """The nodes of the declared tasks, by name.

    Indexing also accepts the name of an element or a compensation. `in`, `get` and iteration see
    only the declared tasks.
    """

    def __missing__(self, name: str) -> TaskNode:
        declared_name, index, is_compensation = split_task_name(name)
        declared = self.get(declared_name)
        if declared is None:
            raise KeyError(name)
        # A `for_each` task is run and compensated by element, and no other task has elements.
        has_index = index is not None
        has_elements = declared.element is not None
        node = declared.compensation if is_compensation else declared.element
        if node is None or has_index != has_elements:
            raise KeyError(name)
        return node

    def has(self, name: str) -> bool:
        """Tell whether a task, an element or a compensation can have this name."""
        try:
            self[name]
        except KeyError:
            return False
        return True


class Plan:
    """An immutable, valid definition.

    `children` maps the name of each child workflow that was loaded with it to that child's digest.
    `parameters` lists the parameters of each task's function, so that history can show a task's
    arguments without the code.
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
        """The plans of `children`, by digest. The code that builds or loads a plan adds them."""
        self.nodes = _build_graph(definition)

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Return the plan whose stored form is `text`. No code that it names is imported."""
        try:
            stored = decode(text)
            definition, problems = validate(stored["workflow"], STORED_DEFINITION)
            if problems or not definition:
                raise ValueError(problems[0])
            plan = cls(definition, stored["children"], stored["parameters"])
        except (ValueError, TypeError, KeyError) as error:
            raise HistoryError(f"a stored definition is not valid: {error}") from None
        # Keep the original text, so that the digest holds even if this version would write another.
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

    @property
    def label(self) -> str:
        """Return how messages tell this definition from the others of its name."""
        version = f"version {self.definition.version}, " if self.definition.version else ""
        return f'"{self.name}" ({version}definition {self.digest[:SHORT_DIGEST_LENGTH]})'

    @cached_property
    def format(self) -> int:
        """Return the lowest format that can store this plan, and the plans that it includes."""
        documents = (plan.document for plan in self.family().values())
        return FORMAT_2 if any(map(_has_format_2_keys, documents)) else FORMAT_1

    @cached_property
    def roots(self) -> list[TaskNode]:
        """Return the tasks that have no dependencies."""
        return [node for node in self.nodes.values() if not node.definition.needs]

    @cached_property
    def leaves(self) -> list[str]:
        """Return the names of the tasks that have no dependants."""
        return [node.name for node in self.nodes.values() if not node.dependants]

    @cached_property
    def order(self) -> list[TaskNode]:
        """Return all tasks in topological order: each one after its dependencies."""
        unmet_needs = {name: len(node.definition.needs) for name, node in self.nodes.items()}
        order = list(self.roots)
        for node in order:  # The list grows as it is read, so it is also the queue of the search.
            for dependant in node.dependants:
                unmet_needs[dependant.name] -= 1
                if unmet_needs[dependant.name] == 0:
                    order.append(dependant)
        return order

    @cached_property
    def queues(self) -> list[str]:
        """Return the names of the queues that the tasks use, other than the default one."""
        return sorted({node.queue for node in self.nodes.values() if node.queue})

    @cached_property
    def signals(self) -> dict[str, list[str]]:
        """Return the tasks that wait for each signal. The signals are in alphabetical order."""
        takers: dict[str, list[str]] = {}
        for name, task in self.definition.tasks.items():
            if task.signal:
                takers.setdefault(task.signal, []).append(name)
        return dict(sorted(takers.items()))

    @cached_property
    def awaits_events(self) -> bool:
        """Return whether any task waits for a published event."""
        return any(task.event for task in self.definition.tasks.values())

    @cached_property
    def input_defaults(self) -> JsonObject:
        """Return the defaults that the input's schema gives for its keys."""
        return defaults_in(self.definition.input or {})

    @cached_property
    def bodies(self) -> frozenset[str]:
        """Return the names of the tasks and compensations that a worker needs code for."""
        nodes = [node.element or node for node in self.order]
        nodes += [node.compensation for node in self.order if node.compensation]
        return frozenset(node.name for node in nodes if node.has_body)

    @cached_property
    def compensated(self) -> list[TaskNode]:
        """Return the tasks that have a compensation, each one before its dependencies."""
        return [node for node in reversed(self.order) if node.compensation]

    def signal_schema(self, signal: str) -> JsonObject | None:
        """Return the schema of a signal's payload. All tasks that wait for it have the same."""
        takers = self.signals.get(signal)
        wait = self.nodes[takers[0]].definition.wait if takers else None
        return wait.schema_ if wait else None

    def body(self, task: str) -> JsonObject:
        """Return the part of a task's definition that says what the task executes."""
        declared_name, _, is_compensation = split_task_name(task)
        document = self.document["tasks"][declared_name]
        if is_compensation:
            return {"call": document["compensate"]["call"], "with": document.get("with", {})}
        return {key: document[key] for key in _BODY_KEYS if key in document}

    def family(self) -> dict[str, "Plan"]:
        """Return this plan and all the plans that it includes, at any depth, by digest."""
        plans: dict[str, Plan] = {}
        unvisited = [self]
        while unvisited:
            plan = unvisited.pop()
            if plan.digest not in plans:
                plans[plan.digest] = plan
                unvisited.extend(plan.included.values())
        return plans

    def node(self, name: str) -> TaskNode:
        """Return the node of the task that a user named, or raise `NotFoundError`."""
        if not isinstance(name, str):
            raise InputError(f"a task is named here by its name, as text, not by {quote(name)}.")
        if not self.nodes.has(name):
            hint = suggestion(name, self.nodes)
            raise NotFoundError(
                f'workflow "{self.name}" has no task {quote(name, QUOTED_NAME_WIDTH)}.{hint}'
            )
        return self.nodes[name]


def _has_format_2_keys(document: JsonObject) -> bool:
    if not _FORMAT_2_WORKFLOW_KEYS.isdisjoint(document):
        return True
    return any(
        not _FORMAT_2_TASK_KEYS.isdisjoint(task)
        or "also_if_failed" in task.get("compensate", ())
        or "response" in task.get("http", ())
        or isinstance(task.get("wait_for"), dict)
        or isinstance(task.get("sleep"), str)
        or isinstance(task.get("limit"), list)
        for task in (document.get("defaults", {}), *document["tasks"].values())
    )


def _build_graph(workflow: WorkflowDefinition) -> TaskNodes:
    nodes = TaskNodes()
    for name, task in workflow.tasks.items():
        nodes[name] = _build_node(name, task, workflow)
    for node in nodes.values():
        for dependency in node.definition.needs:
            nodes[dependency].dependants.append(node)
    return nodes


def _build_node(name: str, task: TaskDefinition, workflow: WorkflowDefinition) -> TaskNode:
    required, waits_for_all = _join_requirement(task, workflow)
    retry, timeout = _retry_and_timeout(task, workflow.defaults)
    interruptions = task.interruptions
    if interruptions is None:
        interruptions = workflow.defaults.interruptions
    node = TaskNode(
        name,
        task,
        retry=retry,
        timeout=timeout,
        interruptions=interruptions,
        required=required,
        waits_for_all=waits_for_all,
        awaited=frozenset(task.results_from or ()),
        has_body=any(getattr(task, key) for key in (*BODY_KINDS, "invokes")),
        queue=task.queue or "",
        limits=task.limits,
        logs=task.logs or workflow.defaults.logs,
    )
    # The compensation comes first: the element's node copies it, and `_add_elements` clears the
    # timeout that it inherits.
    if task.compensate:
        _add_compensation(node, task.compensate, workflow.defaults)
    if task.for_each is not None:
        _add_elements(node)
    return node


def _join_requirement(task: TaskDefinition, workflow: WorkflowDefinition) -> tuple[int, bool]:
    """Return how many dependencies must complete, and whether all of them must end first."""
    if task.join == "all" or not task.needs:
        required = 0 if _may_follow_failure(task, workflow) else len(task.needs)
        return required, True
    required = task.join.quorum if isinstance(task.join, Quorum) else 1
    # A rule is evaluated once, so it must see how every dependency ended.
    return required, task.when is not None


def _may_follow_failure(task: TaskDefinition, workflow: WorkflowDefinition) -> bool:
    """Tell whether a task may run although a dependency did not complete."""
    if task.allow_failed_deps or workflow.default_rule == "always":
        return True
    if task.when is None:
        return False
    # A rule that only reads the context must not let a task run after a failure upstream.
    return isinstance(task.when, Always) or bool(task.when.tasks())


def _retry_and_timeout(
    task: TaskDefinition, defaults: Defaults
) -> tuple[RetryPolicy, float | None]:
    if task.only_waits:
        # The defaults are meant for work. They would repeat a wait, or cut it short.
        return task.retry or _NO_RETRY, task.timeout
    timeout = task.timeout or defaults.timeout
    if timeout is None and task.http:
        timeout = _DEFAULT_HTTP_TIMEOUT_SECONDS
    return task.retry or defaults.retry or _NO_RETRY, timeout


def _add_compensation(node: TaskNode, compensation: Compensation, defaults: Defaults) -> None:
    fields = {"call": compensation.call, "isolate": node.definition.isolate}
    definition = TaskDefinition.model_validate(fields)
    # The timeout of a task without a body limits a wait or a child run, not a function call.
    inherited_timeout = node.timeout if node.has_body else defaults.timeout
    node.compensation = replace(
        _owned_node(node, compensation_name(node.name), definition),
        retry=compensation.retry or node.definition.retry or defaults.retry or _NO_RETRY,
        timeout=compensation.timeout or inherited_timeout,
        has_body=True,
        limits=(),
    )


def _add_elements(node: TaskNode) -> None:
    """Move a `for_each` task's work to its elements. The task itself only gathers their results."""
    task = node.definition
    element_definition = task.model_copy(update={"needs": (), "when": None, "for_each": None})
    node.element = _owned_node(node, node.name, element_definition)
    node.width = _max_parallel(task)
    node.has_body = False
    node.limits = ()
    node.retry = _NO_RETRY
    node.timeout = None


def _max_parallel(task: TaskDefinition) -> int:
    if task.max_parallel:
        return task.max_parallel
    # An element that waits, or that a limit of its own blocks, must not hold up the others.
    if task.only_waits or any(limit.per for limit in task.limits):
        return MAX_ELEMENTS
    return _DEFAULT_MAX_PARALLEL


def _owned_node(owner: TaskNode, name: str, definition: TaskDefinition) -> TaskNode:
    """Return a copy of `owner` for its elements or its compensation, with no edges of its own."""
    return replace(owner, name=name, definition=definition, owner=owner, dependants=[], required=0)
