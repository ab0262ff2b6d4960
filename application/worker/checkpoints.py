"""Stores the checkpoints of running attempts, and hands the latest to a task's next attempt."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ...domain.errors import HistoryError, NotFoundError
from ...domain.runs.commands import RestoreCheckpoint
from ...domain.runs.state import FoldedRun
from ...domain.values import Json, decode_data, encode_data
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..ports.checkpoints import Checkpoints
from ..retrying import retry_forever

STORE_INTERVAL_SECONDS = 0.9
"""With the commit's own time, a checkpoint is stored within a second."""


class AttemptId(NamedTuple):
    """One attempt of one task."""

    run: str
    task: str
    started_position: int


class CheckpointKeeper:
    """A checkpoint is written by a commit, so that a worker which was given up cannot write one."""

    def __init__(self, worker: str, checkpoints: Checkpoints, committer: Committer) -> None:
        self._worker = worker
        self._checkpoints = checkpoints
        self._committer = committer

    async def store(self, attempt: AttemptId, value: Json) -> None:
        """Store a checkpoint, unless its attempt is over."""
        with suppress(NotFoundError, HistoryError):  # The attempt's outcome will report that.
            decision = partial(self.store_in, attempt=attempt, value=value)
            await self._committer.submit(attempt.run, decision, self._worker, forever=True)

    def store_in(self, unit: UnitOfWork, attempt: AttemptId, value: Json) -> None:
        """Do what `store` does, as part of another decision."""
        if unit.state.tasks[attempt.task].is_held(attempt.started_position, self._worker):
            unit.store_checkpoint(attempt.task, encode_data({"value": value}))

    async def restore(self, attempt: AttemptId) -> FoldedRun | None:
        """Record the checkpoint that an attempt receives, and return the run's state after that.

        Return None if there is no checkpoint.
        """
        text = await retry_forever(self._checkpoints.read, attempt.run, attempt.task)
        if text is None:
            return None
        command = RestoreCheckpoint(
            task=attempt.task,
            started_position=attempt.started_position,
            holder=self._worker,
            checkpoint=decode_data(text)["value"],
        )

        def decide(unit: UnitOfWork) -> FoldedRun:
            unit.decide(command)
            return unit.state

        return await self._committer.submit(attempt.run, decide, self._worker, forever=True)
