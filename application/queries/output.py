"""Reads what attempts have said: their logs, their progress and their streams."""

from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import aclosing
from itertools import islice
from operator import attrgetter

from ...domain.batching import batched
from ...domain.errors import InputError
from ...domain.runs.state import FoldedRun
from ...domain.runs.task import Task
from ...domain.statuses import TaskStatus
from ...domain.values import Json, decode
from ...domain.wording import quote
from ...projections.output import (
    AttemptKey,
    LogLine,
    NewAttempt,
    OutputIndex,
    Streamed,
    lines_in,
    omission_before,
)
from ...projections.run_state import Progress, RunState
from ..history.binding import HistoryBinding
from ..ports.output import Outputs
from ..retrying import retry_forever
from ..session import StoreSession
from .run_reader import RunReader

_INDEXES_PER_READ = 1000
_CHUNKS_PER_READ = 64
_MAX_RUNNING_TASKS = 100
_LINES_PER_PAGE = 20_000


class OutputQueries:
    """The events say which attempts there are. An attempt's output is stored before its end."""

    def __init__(
        self, session: StoreSession, outputs: Outputs, binding: HistoryBinding, reader: RunReader
    ) -> None:
        self._session = session
        self._outputs = outputs
        self._binding = binding
        self._reader = reader

    async def of_running_tasks(self, state: FoldedRun) -> dict[str, Progress]:
        """Return the progress of a run's running tasks, or of the first hundred, by name."""
        running = islice(state.readiness.on_workers, _MAX_RUNNING_TASKS)
        return await self._progress(
            state.id, {name: state.tasks[name].attempts for name in running}
        )

    async def add_progress(self, state: RunState) -> None:
        """Fill in the progress of each task's latest attempt."""
        attempts = {name: task.attempts for name, task in state.tasks.items() if task.attempts}
        for name, progress in (await self._progress(state.id, attempts)).items():
            state.tasks[name].progress = progress

    async def logs(
        self, run: str, task: str | None, follow: bool
    ) -> AsyncGenerator[list[LogLine], None]:
        """Yield pages of the log of a run or a task. With `follow`, go on until that has ended."""
        next_chunks: dict[AttemptKey, int] = {}
        finished: set[AttemptKey] = set()
        async with aclosing(self._reader.poll(run)) as states:
            async for state in states:
                tasks = _tasks_named(state, task)
                keys = [key for key in _attempts_of(tasks) if key not in finished]
                finished.update(key for key in keys if not _is_running(state, key))
                async for lines in self._new_lines(run, keys, next_chunks, forever=follow):
                    yield lines
                if not follow or (task and not _may_say_more(state, tasks[0])):
                    return

    async def stream(
        self, run: str, task: str, attempt: int | None = None, after: int = 0
    ) -> AsyncGenerator[Streamed | NewAttempt, None]:
        """Yield what a task streams, until it has ended.

        It begins with the first value of the latest attempt, or `after` so many of an `attempt`.
        """
        if not all(type(number) is int and number >= 0 for number in (attempt or 0, after)):
            raise InputError(
                f"a stream resumes after whole numbers, not {quote([attempt, after])}."
            )
        chunk = number = 0
        async with aclosing(self._reader.poll(run)) as states:
            async for state in states:
                if _may_yet_be_called(state, task):
                    continue
                current = _tasks_named(state, task)[0]
                attempt = attempt or max(current.attempts, 1)
                while True:
                    async for values in self._new_values(run, AttemptKey(task, attempt), chunk):
                        chunk += 1
                        for value in values:
                            number += 1
                            if number > after:
                                yield Streamed(attempt, number, value)
                    if current.attempts <= attempt:
                        break
                    attempt = current.attempts
                    chunk = number = after = 0
                    yield NewAttempt(attempt)
                if not _may_say_more(state, current):
                    return

    async def _progress(self, run: str, attempts: Mapping[str, int]) -> dict[str, Progress]:
        indexes = await self._indexes(run, [AttemptKey(*attempt) for attempt in attempts.items()])
        return {key.task: index.progress for key, index in indexes.items() if index.progress}

    async def _new_lines(
        self,
        run: str,
        keys: Sequence[AttemptKey],
        next_chunks: dict[AttemptKey, int],
        forever: bool,
    ) -> AsyncIterator[list[LogLine]]:
        lines: list[LogLine] = []
        for key, index in (await self._indexes(run, keys, forever)).items():
            expected = next_chunks.get(key, 0)
            fields = {key.log_field(number): number for number in index.log_chunks_from(expected)}
            async for field, text in self._chunks(run, list(fields), forever):
                new_lines = lines_in(key, text)
                if fields[field] > expected:
                    lines.append(omission_before(new_lines[0], index.omitted_bytes))
                lines += new_lines
                expected = next_chunks[key] = fields[field] + 1
            if len(lines) >= _LINES_PER_PAGE:
                yield sorted(lines, key=attrgetter("time"))
                lines = []
        if lines:
            yield sorted(lines, key=attrgetter("time"))

    async def _new_values(self, run: str, key: AttemptKey, first: int) -> AsyncIterator[list[Json]]:
        for index in (await self._indexes(run, [key], forever=True)).values():
            fields = [key.stream_field(number) for number in range(first, index.stream_chunks)]
            async for _, text in self._chunks(run, fields, forever=True):
                yield decode(text)

    async def _indexes(
        self, run: str, keys: Sequence[AttemptKey], forever: bool = False
    ) -> dict[AttemptKey, OutputIndex]:
        indexes: dict[AttemptKey, OutputIndex] = {}
        for batch in batched(keys, _INDEXES_PER_READ):
            some = {key.index_field: key for key in batch}
            found = await self._read(run, list(some), forever)
            indexes |= {
                key: OutputIndex.parse(found[at]) for at, key in some.items() if at in found
            }
        return indexes

    async def _chunks(
        self, run: str, fields: Sequence[str], forever: bool
    ) -> AsyncIterator[tuple[str, str]]:
        """Yield some fields in order. One that has been dropped meanwhile is left out."""
        for some in batched(fields, _CHUNKS_PER_READ):
            found = await self._read(run, some, forever)
            for field in some:
                if field in found:
                    yield field, found[field]

    async def _read(self, run: str, fields: Sequence[str], forever: bool) -> dict[str, str]:
        retry = retry_forever if forever else self._session.read
        found = await retry(self._outputs.read, run, fields)
        if found is None and (database := await self._binding.for_reading()):
            return await database.reader.output(run, fields)
        return found or {}


def _tasks_named(state: FoldedRun, name: str | None) -> list[Task]:
    """Return a task and then its parts or, with no name, all tasks."""
    if name is None:
        return list(state.tasks.values())
    node = state.node(name)
    return list(state.tasks_of(node)) if name in state.plan.nodes else [state.tasks[name]]


def _may_yet_be_called(state: FoldedRun, name: str) -> bool:
    """Return whether a name is that of a step which an unfinished function has not called."""
    function = state.plan.function_of(name) if isinstance(name, str) else None
    if function is None or name in state.steps.journal_of:
        return False
    return _may_say_more(state, state.tasks[function])


def _attempts_of(tasks: Sequence[Task]) -> list[AttemptKey]:
    # A suspended function is on no worker, though its attempts were.
    had_worker = (task for task in tasks if task.worker or task.uncounted_attempts)
    in_order = sorted(had_worker, key=attrgetter("started_position"))
    return [AttemptKey(task.id, number + 1) for task in in_order for number in range(task.attempts)]


def _is_running(state: FoldedRun, key: AttemptKey) -> bool:
    task = state.tasks[key.task]
    is_running = task.status is TaskStatus.RUNNING and not state.is_suspended(task)
    return is_running and task.attempts == key.attempt


def _may_say_more(state: FoldedRun, task: Task) -> bool:
    return not (task.has_ended or state.run.ended_at)
