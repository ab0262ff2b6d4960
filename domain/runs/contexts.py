"""What each task sees. Contexts are never stored: they are worked out from results on demand."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

from ..definitions.plan import Plan, element_name, split_task_name
from ..statuses import TaskStatus
from ..values import Json, fingerprint
from .context_view import ContextView, merge
from .run import WorkflowRun
from .task import Task


class _Listed:
    """The list of a task with `for_each`, and the rest of its context."""

    def __init__(self, view: ContextView, key: str) -> None:
        found = view.find(key)[1]
        self.items: list[Json] = found if isinstance(found, list) else []
        # Without the list, or each command and child run would be handed all of it.
        self.rest = view.without(key)

    @cached_property
    def marks(self) -> list[str]:
        """Return what tells each item from the others, wherever in the list it stands."""
        marks, seen = [], Counter[str]()
        for digest in map(fingerprint, self.items):
            marks.append(f"{digest}#{seen[digest]}")
            seen[digest] += 1
        return marks


class Contexts:
    """The contexts of one run's tasks."""

    def __init__(self, plan: Plan, created: WorkflowRun.Created, tasks: Mapping[str, Task]) -> None:
        self._plan = plan
        self._created = created
        self._tasks = tasks
        self._input = ContextView().plus(created.input, created.position)
        self._seen: dict[str, ContextView] = {}
        self._passed: dict[str, ContextView] = {}
        self._merged: dict[tuple[ContextView, ...], ContextView] = {}
        self._listed: dict[str, dict[int, _Listed]] = {}

    def seen_by(self, name: str) -> ContextView:
        """Return the context of a task that is decided, or whose dependencies have all ended."""
        if name in self._seen:
            return self._seen[name]
        if name not in self._plan.nodes:
            return self._seen_below(name)
        # Chains are longer than Python's stack is deep.
        stack = [name]
        while stack:
            sources = self.upstream(stack[-1])
            if unknown := [source for source in sources if source not in self._seen]:
                stack += unknown
                continue
            current = stack.pop()
            if current not in self._seen:
                self._seen[current] = self._join(sources, self._generation(current))
        return self._seen[name]

    def upstream(self, name: str) -> Sequence[str]:
        """Return the dependencies that a task's context comes from."""
        name = name if name in self._plan.nodes else split_task_name(name)[0]
        after = self._tasks[name].after
        return self._plan.nodes[name].definition.needs if after is None else after

    def passed_on(self, name: str) -> ContextView:
        """Return what a task that has ended passes on: what it saw, with what it wrote."""
        self.seen_by(name)
        return self._passed_on(name, self._generation(name))

    def of_run(self) -> ContextView:
        """Return the run's context: what a task below all others would see if the run ended now."""
        # Unfinished tasks have no final context yet, so theirs must not stay in this cache.
        scratch = Contexts(self._plan, self._created, self._tasks)
        for leaf in self._plan.leaves:
            scratch.seen_by(leaf)
        return scratch._join(self._plan.leaves, len(self._created.changes))

    def forget(self, name: str) -> None:
        """Drop what was worked out for a task whose latest events were undone."""
        self._seen.pop(name, None)
        self._passed.pop(name, None)
        self._listed.pop(name, None)

    def identity(self, name: str) -> str:
        """Return what the key of a task, and of its compensation, derives from.

        An element goes by its item, so that a list which has changed gives no key to another.
        """
        if name in self._plan.nodes:
            return name
        declared, index, _ = split_task_name(name)
        if index is None:
            return declared
        marks = self._list_of(declared, index).marks
        return f"{declared}[{marks[index] if index < len(marks) else index}]"

    def _seen_below(self, name: str) -> ContextView:
        """Return the context of an element or a compensation."""
        declared, index, compensates = split_task_name(name)
        view, done = self.seen_by(declared), self._tasks[declared]
        if index is not None:
            listed, done = (
                self._list_of(declared, index),
                self._tasks[element_name(declared, index)],
            )
            view = listed.rest
            if index < len(listed.items):
                view = view.plus(
                    {"item": listed.items[index]}, self._tasks[declared].decided_position, declared
                )
        if compensates:
            written = done.result if isinstance(done.result, dict) else {}
            view = view.plus(written | {"result": done.result}, done.ended_position, done.id)
        return view

    def _list_of(self, declared: str, index: int) -> _Listed:
        """Return the list that an element saw. One that a fork kept saw none of its changes."""
        view, latest = self.seen_by(declared), self._generation(declared)
        kept = self._tasks[element_name(declared, index)].generation
        generation, known = latest if kept is None else kept, self._listed.setdefault(declared, {})
        if generation not in known:
            view = view if generation == latest else self._join(self.upstream(declared), generation)
            known[generation] = _Listed(view, self._plan.nodes[declared].definition.for_each or "")
        return known[generation]

    def _join(self, sources: Sequence[str], generation: int) -> ContextView:
        if not sources:
            return self._changed(self._input, 0, generation)
        if len(sources) == 1:
            return self._passed_on(sources[0], generation)
        ordered = sorted(sources, key=lambda name: self._tasks[name].status is TaskStatus.COMPLETED)
        views = tuple(self._passed_on(name, generation) for name in ordered)
        if views not in self._merged:
            self._merged[views] = merge(views)
        return self._merged[views]

    def _passed_on(self, name: str, generation: int) -> ContextView:
        task, view = self._tasks[name], self._seen[name]
        is_map = type(task.result) is list and self._plan.nodes[name].element
        if is_map or isinstance(task.result, dict):
            if name not in self._passed:
                written = {name: task.result} if is_map else task.result
                self._passed[name] = view.plus(written, task.ended_position, name)
            view = self._passed[name]
        return view if task.generation is None else self._changed(view, task.generation, generation)

    def _changed(self, view: ContextView, since: int, until: int) -> ContextView:
        """Write over a view the values that forks set after it was made."""
        for values in self._created.changes[since:until]:
            view = view.plus(values, self._created.position, changed=True)
        return view

    def _generation(self, name: str) -> int:
        kept = self._tasks[name].generation
        return len(self._created.changes) if kept is None else kept
