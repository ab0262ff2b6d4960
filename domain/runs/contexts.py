"""What each task sees. Contexts are never stored: they are computed from results on demand.

A task with no dependency sees the run's input. Any other task sees the merge of what its
dependencies pass on. A task passes on what it saw, with its result written over that.

A fork can set values. The run's `changes` list has one entry for each fork in its ancestry that
did so, and a task's generation is the number of those entries that the task saw. A task that runs
in this run sees them all. A task that a fork kept had ended before the later entries existed, so
those are written over what it passes on.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

from ..definitions.plan import Plan
from ..definitions.task_names import element_name, split_task_name
from ..statuses import TaskStatus
from ..values import Json, JsonObject, fingerprint
from .context_view import ContextView, merge
from .run import WorkflowRun
from .task import Task


class _MapInput:
    """The context of a task with `for_each`, split into the list and everything else."""

    def __init__(self, context: ContextView, list_key: str) -> None:
        _, value = context.find(list_key)
        self.items: list[Json] = value if isinstance(value, list) else []
        # Elements do not see the list, or every command and child run would be sent all of it.
        self.shared_context = context.without(list_key)

    @cached_property
    def item_ids(self) -> list[str]:
        """Return an id for each item that does not depend on the item's index.

        The id is the item's fingerprint, and the number of equal items before it.
        """
        item_ids = []
        occurrences = Counter[str]()
        for item in self.items:
            digest = fingerprint(item)
            item_ids.append(f"{digest}#{occurrences[digest]}")
            occurrences[digest] += 1
        return item_ids


class Contexts:
    """The contexts of one run's tasks, each computed once and then cached."""

    def __init__(self, plan: Plan, created: WorkflowRun.Created, tasks: Mapping[str, Task]) -> None:
        self._plan = plan
        self.created = created
        self._tasks = tasks
        self._input = ContextView().plus(created.input, created.position)
        self._contexts: dict[str, ContextView] = {}
        """What each declared task sees."""
        self._contexts_with_result: dict[str, ContextView] = {}
        """What each declared task saw, with its result written over that."""
        self._merges: dict[tuple[ContextView, ...], ContextView] = {}
        """Tasks with the same dependencies share one merge."""
        self._map_inputs: dict[str, dict[int, _MapInput]] = {}
        """The input of each task with `for_each`, by generation."""

    def seen_by(self, name: str) -> ContextView:
        """Return a task's context. It must be decided on, or its dependencies must have ended."""
        if name in self._contexts:
            return self._contexts[name]
        if name not in self._plan.nodes:
            step = self._tasks[name]
            if step.call:
                return ContextView().plus(step.call.arguments, step.decided_position)
            return self._seen_by_element_or_compensation(name)
        # This does not recurse, because a chain of tasks can be deeper than Python's stack.
        stack = [name]
        while stack:
            sources = self.upstream(stack[-1])
            uncomputed = [source for source in sources if source not in self._contexts]
            if uncomputed:
                stack += uncomputed
                continue
            current = stack.pop()
            if current not in self._contexts:
                self._contexts[current] = self._merge_sources(sources, self.generation(current))
        return self._contexts[name]

    def upstream(self, name: str) -> Sequence[str]:
        """Return the dependencies that a task's context comes from.

        They are those that had ended when the task was decided on. An element or a compensation
        has those of its declared task, and a step has none.
        """
        if name not in self._plan.nodes:
            if self._tasks[name].call:
                return ()
            name, _, _ = split_task_name(name)
        after = self._tasks[name].after
        return self._plan.nodes[name].definition.needs if after is None else after

    def passed_on(self, name: str) -> ContextView:
        """Return what an ended task passes on: its context, with its result written over that."""
        self.seen_by(name)  # This fills the cache that `_passed_on` reads.
        return self._passed_on(name, self.generation(name))

    def of_run(self) -> ContextView:
        """Return the run's context: what a task after all others would see if the run ended now."""
        # An unfinished task's context can still change, so it must not get into this cache.
        scratch = Contexts(self._plan, self.created, self._tasks)
        return scratch.after(self._plan.leaves)

    def after(self, sources: Sequence[str]) -> ContextView:
        """Return what a task would see if it ran in this run, and needed exactly these tasks."""
        for source in sources:
            self.seen_by(source)  # This fills the cache that `_merge_sources` reads.
        return self._merge_sources(sources, len(self.created.changes))

    def generation(self, name: str) -> int:
        """Return how many entries of the run's `changes` a task sees."""
        kept_generation = self._tasks[name].generation
        return len(self.created.changes) if kept_generation is None else kept_generation

    def identity(self, name: str) -> str:
        """Return what the idempotency key of a task, and of its compensation, derives from.

        An element is identified by its item, and not by its index. If a retry has a different
        list, no item can then get the key that another item has used. Likewise a step is
        identified by its arguments, since a retry may call its steps in another order.
        """
        if name in self._plan.nodes:
            return name
        if call := self._tasks[name].call:
            function = self.identity(self._plan.function_of(name) or "")
            renewals = (self.created.renewed or {}).get(function, 0)
            step, _, _ = name.rpartition(":")[2].partition("[")
            return f"{function}#{renewals}:{step}[{call.digest}#{call.occurrence}]"
        declared, index, _ = split_task_name(name)
        if index is None:
            return declared
        item_ids = self._map_input(declared, index).item_ids
        item_id = item_ids[index] if index < len(item_ids) else index
        return f"{declared}[{item_id}]"

    def forget(self, name: str) -> None:
        """Drop what is cached for a task, because its latest events were undone."""
        self._contexts.pop(name, None)
        self._contexts_with_result.pop(name, None)
        self._map_inputs.pop(name, None)

    def _seen_by_element_or_compensation(self, name: str) -> ContextView:
        declared, index, compensates = split_task_name(name)
        if index is None:
            context = self.seen_by(declared)
            task = self._tasks[declared]
        else:
            context = self._seen_by_element(declared, index)
            task = self._tasks[element_name(declared, index)]
        if not compensates:
            return context
        # A compensation sees what its task saw and wrote, and the whole result as `result`.
        written = task.result if isinstance(task.result, dict) else {}
        return context.plus(written | {"result": task.result}, task.ended_position, task.id)

    def _seen_by_element(self, declared: str, index: int) -> ContextView:
        map_input = self._map_input(declared, index)
        if index >= len(map_input.items):
            return map_input.shared_context
        position = self._tasks[declared].decided_position
        return map_input.shared_context.plus({"item": map_input.items[index]}, position, declared)

    def _map_input(self, declared: str, index: int) -> _MapInput:
        """Return the input that an element saw.

        An element that a fork kept can be of an older generation than its declared task. It then
        saw the list as it was before the fork's changes.
        """
        context = self.seen_by(declared)
        declared_generation = self.generation(declared)
        generation = self._tasks[element_name(declared, index)].generation
        if generation is None:
            generation = declared_generation
        by_generation = self._map_inputs.setdefault(declared, {})
        if generation not in by_generation:
            if generation != declared_generation:
                context = self._merge_sources(self.upstream(declared), generation)
            list_key = self._plan.nodes[declared].definition.for_each or ""
            by_generation[generation] = _MapInput(context, list_key)
        return by_generation[generation]

    def _merge_sources(self, sources: Sequence[str], generation: int) -> ContextView:
        """Return what these tasks pass on together. Their own contexts must be cached."""
        if not sources:
            return self._with_fork_changes(self._input, 0, generation)
        if len(sources) == 1:
            return self._passed_on(sources[0], generation)
        # Later views win a merge. Completed tasks go last, so that a failed or skipped task cannot
        # hide their results with the older values that it passes on.
        ordered = sorted(sources, key=lambda name: self._tasks[name].status is TaskStatus.COMPLETED)
        views = tuple(self._passed_on(name, generation) for name in ordered)
        if views not in self._merges:
            self._merges[views] = merge(views)
        return self._merges[views]

    def _passed_on(self, name: str, generation: int) -> ContextView:
        """Return what a task passes on to a task of `generation`. Its context must be cached."""
        task = self._tasks[name]
        context = self._contexts_with_result.get(name)
        if context is None:
            context = self._contexts[name]
            written = self._written_by(task)
            if written:
                context = context.plus(written, task.ended_position, name)
                self._contexts_with_result[name] = context
        if task.generation is None:
            return context
        return self._with_fork_changes(context, task.generation, generation)

    def _written_by(self, task: Task) -> JsonObject | None:
        """Return the keys that a declared task's result writes to the context, if it writes any."""
        if isinstance(task.result, dict):
            return task.result
        if isinstance(task.result, list) and self._plan.nodes[task.id].element:
            return {task.id: task.result}
        return None

    def _with_fork_changes(
        self, context: ContextView, from_generation: int, to_generation: int
    ) -> ContextView:
        """Return a context with the values that forks set between two generations."""
        for values in self.created.changes[from_generation:to_generation]:
            context = context.plus(values, self.created.position, set_by_fork=True)
        return context
