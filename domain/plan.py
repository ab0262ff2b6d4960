"""A definition as a run pins it: named by its content, with its graph worked out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from typing import Self

from .definitions import Quorum, TaskDefinition, WorkflowDefinition
from .errors import HistoryError, InputError, NotFoundError
from .failures import RetryPolicy
from .rules import Always
from .validation import validate
from .values import JsonObject, decode, encode
from .wording import quote, suggestion

_BODY_KEYS = ("call", "run", "invokes", "with", "args_from")


@dataclass(slots=True, eq=False)
class Node:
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
    dependants: list["Node"] = field(default_factory=list)

    @property
    def has_body(self) -> bool:
        """Tell whether a worker must lend the task a slot."""
        task = self.definition
        return task.call is not None or task.run is not None or task.invokes is not None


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
        retry = definition.defaults.retry or RetryPolicy.model_validate({})
        self.nodes = {
            name: _node(name, task, definition, retry) for name, task in definition.tasks.items()
        }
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
    def roots(self) -> list[Node]:
        """Return the tasks that need none."""
        return [node for node in self.nodes.values() if not node.definition.needs]

    @cached_property
    def leaves(self) -> list[str]:
        """Return the names of the tasks that none needs."""
        return [node.name for node in self.nodes.values() if not node.dependants]

    @cached_property
    def order(self) -> list[Node]:
        """Return all tasks in graph order: each after those it needs."""
        unmet = {name: len(node.definition.needs) for name, node in self.nodes.items()}
        order = list(self.roots)
        for node in order:
            for dependant in node.dependants:
                unmet[dependant.name] -= 1
                if not unmet[dependant.name]:
                    order.append(dependant)
        return order

    def body(self, task: str) -> JsonObject:
        """Return the keys that say what a task executes."""
        keys = self.document["tasks"][task]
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

    def node(self, name: str) -> Node:
        """Return the task that a user named, or raise `NotFoundError`."""
        if not isinstance(name, str):
            raise InputError(f"a task is named here by its name, as text, not by {quote(name)}.")
        if name not in self.nodes:
            hint = suggestion(name, self.nodes)
            raise NotFoundError(f'workflow "{self.name}" has no task {quote(name, 210)}.{hint}')
        return self.nodes[name]


def _node(
    name: str, task: TaskDefinition, workflow: WorkflowDefinition, retry: RetryPolicy
) -> Node:
    if task.join == "all" or not task.needs:
        # A rule that only reads the context must not let a task run after a failure above it.
        rule_decides = task.when and (isinstance(task.when, Always) or task.when.tasks())
        lenient = task.allow_failed_deps or workflow.default_rule == "always" or rule_decides
        required, waits_for_all = 0 if lenient else len(task.needs), True
    else:
        required = task.join.quorum if isinstance(task.join, Quorum) else 1
        waits_for_all = task.when is not None
    return Node(
        name,
        task,
        retry=task.retry or retry,
        timeout=task.timeout or workflow.defaults.timeout,
        required=required,
        waits_for_all=waits_for_all,
        awaited=frozenset(task.results_from or ()),
    )
