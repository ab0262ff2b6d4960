"""The plan: a definition as a run pins it, with its digest and its graph of tasks."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from hashlib import sha256
from typing import Self

from ..errors import HistoryError, InputError, NotFoundError
from ..formats import FORMAT_1, FORMAT_2
from ..values import JsonObject, decode, encode
from ..wording import QUOTED_NAME_WIDTH, quote, suggestion
from .graph import TaskNode, build_graph
from .input_schema import defaults_in
from .retry import STORED_DEFINITION
from .task_names import element_name, split_step_name, split_task_name
from .validation import validate
from .workflow import (
    BODY_KINDS,
    WorkflowDefinition,
)

SHORT_DIGEST_LENGTH = 12

_BODY_KEYS = (*BODY_KINDS, "invokes", "with", "args_from")
_FORMAT_2_WORKFLOW_KEYS = frozenset(
    {"version", "pinned", "compensate_on", "retention"}
    | {"priority", "concurrency", "debounce", "schedule", "timezone", "on"}
)
_FORMAT_2_TASK_KEYS = frozenset(
    {"interruptions", "isolate", "failures", "cancel_losers", "logs", "sleep_until", "durable"}
)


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
        self.nodes = build_graph(definition)
        self.is_durable = any(task.durable for task in definition.tasks.values())
        """Whether any task is a durable function, and so may have steps."""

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
        """Return whether any task, or any step, may wait for a published event."""
        return self.is_durable or any(task.event for task in self.definition.tasks.values())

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

    @cached_property
    def is_durable_job(self) -> bool:
        """Return whether the workflow is one durable function of its own name, and nothing else."""
        return list(self.nodes) == [self.name] and self.nodes[self.name].is_durable

    def step_name(self, function: str, name: str, index: int) -> str:
        """Return the name of the task that is one call of a step by a durable function."""
        call = element_name(name, index)
        return call if self.is_durable_job else f"{function}:{call}"

    def function_of(self, step: str) -> str | None:
        """Return the durable function whose step could have this name, if there is one."""
        parts = split_step_name(step) if self.is_durable else None
        if parts is None:
            return None
        function, _, _ = parts
        if self.is_durable_job:
            return None if ":" in step else self.name
        return function if self.nodes.has(function) and self.nodes[function].is_durable else None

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
