"""A definition's graph: a node for each task, with the workflow's defaults applied."""

from dataclasses import dataclass, field, replace

from .limits import Limit
from .retry import RetryPolicy
from .rules import Always
from .task_names import compensation_name, split_task_name
from .workflow import (
    BODY_KINDS,
    MAX_ELEMENTS,
    Compensation,
    Defaults,
    Quorum,
    TaskDefinition,
    WorkflowDefinition,
)

_DEFAULT_MAX_PARALLEL = 1000  # Releasing all elements at once would make one very large commit.
_DEFAULT_HTTP_TIMEOUT_SECONDS = 300.0
_NO_RETRY = RetryPolicy.model_construct()
_MIN_DURABLE_INTERRUPTIONS = 3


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
    is_declared: bool = True
    """Whether the definition has the task. It has no element, compensation or step."""
    is_durable: bool = False
    """Whether the body is a durable function."""
    is_inline: bool = False
    """Whether the task is a step that runs in its function's process, and is in no queue."""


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


def build_graph(workflow: WorkflowDefinition) -> TaskNodes:
    """Return the nodes of a valid definition."""
    nodes = TaskNodes()
    for name, task in workflow.tasks.items():
        nodes[name] = _build_node(name, task, workflow)
    for node in nodes.values():
        for dependency in node.definition.needs:
            nodes[dependency].dependants.append(node)
    return nodes


def build_step_node(name: str, task: TaskDefinition) -> TaskNode:
    """Return the node of a step. A workflow's defaults do not apply to it."""
    workflow = WorkflowDefinition.model_construct(name=name, tasks={name: task})
    node = _build_node(name, task, workflow)
    node.is_declared = False
    node.is_inline = node.has_body and not node.queue
    return node


def _build_node(name: str, task: TaskDefinition, workflow: WorkflowDefinition) -> TaskNode:
    required, waits_for_all = _join_requirement(task, workflow)
    retry, timeout = _retry_and_timeout(task, workflow.defaults)
    interruptions = task.interruptions
    if interruptions is None:
        interruptions = workflow.defaults.interruptions
        if task.durable:
            interruptions = max(interruptions, _MIN_DURABLE_INTERRUPTIONS)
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
        is_durable=task.durable,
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
        is_durable=False,
        limits=(),
    )


def _add_elements(node: TaskNode) -> None:
    """Move a `for_each` task's work to its elements. The task itself only gathers their results."""
    task = node.definition
    element_definition = task.model_copy(update={"needs": (), "when": None, "for_each": None})
    node.element = _owned_node(node, node.name, element_definition)
    node.width = _max_parallel(task)
    node.has_body = False
    node.is_durable = False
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
    return replace(
        owner,
        name=name,
        definition=definition,
        owner=owner,
        dependants=[],
        required=0,
        is_declared=False,
    )
