"""Builds the keys and arguments of one call of `lua/commit.lua`."""

from collections.abc import Sequence
from typing import Literal

from pydantic_core import to_json

from ...application.ports.event_store import Commit
from ...domain.definitions.plan import Plan
from ...domain.formats import LATEST_FORMAT
from .keys import Keys
from .steps import Step, StepBuilder


class CommitBatch:
    """The commits of one partition that are stored by one script call.

    Where the script expects an optional value, a missing one is sent as `false`. JSON's `null`
    would not do, because cjson decodes it to a value that Lua counts as true.
    """

    def __init__(
        self,
        keys: Keys,
        step_builder: StepBuilder,
        commits: Sequence[Commit],
        wait_for_replicas: bool,
    ) -> None:
        self.pinned_plans: dict[str, Plan] = {}
        """The definitions that the batch's new runs pin, by digest."""
        self._keys = keys
        self._commits = commits
        self._step_builder = step_builder
        self._script_keys = step_builder.script_keys
        self._event_fields: list[str | int] = []

        # The script expects these as its first four keys.
        self._script_keys.add(keys.tombstones, "hash")
        self._script_keys.add(keys.definitions, "hash")
        self._script_keys.add(keys.feed, "stream")
        self._script_keys.add(keys.settings, "hash")

        self._rows = [self._add_commit(commit) for commit in commits]
        self._wait_marker_index: int | Literal[False] = False
        if wait_for_replicas:
            self._wait_marker_index = self._script_keys.add(keys.wait_marker, "string")

    def script_keys(self) -> list[str]:
        """Return the script's KEYS."""
        streams = [self._keys.run(commit.run) for commit in self._commits]
        next_writers = [self._keys.next_writer(commit.run) for commit in self._commits]
        return self._script_keys.names() + streams + next_writers

    def script_arguments(
        self, writer: str, page_size: int, definitions: dict[str, str]
    ) -> list[str | bytes | int]:
        """Return the script's ARGV. `definitions` has the texts to store, by digest."""
        header = {
            "writer": writer,
            "latest_format": LATEST_FORMAT,
            "wait_marker_index": self._wait_marker_index,
            "page_size": page_size,
            "key_types": self._script_keys.types,
            "pinned_digests": list(self.pinned_plans),
            "definitions": definitions,
            "commits": self._rows,
        }
        return [to_json(header), *self._event_fields]

    def _add_commit(self, commit: Commit) -> tuple[object, ...]:
        """Add a commit's events, and return the arguments of the script's `try_commit` for it."""
        is_new_run = commit.position == 0
        if is_new_run and commit.plan and commit.updates:
            self.pinned_plans.update(commit.plan.family())

        # These are indexes in ARGV. Lua counts from 1, and the header comes before the events.
        first_field = len(self._event_fields) + 2
        for event in commit.events:
            self._event_fields += event
        last_field = len(self._event_fields) + 1

        reserve_ms = str(int(commit.turn * 1000)) if commit.turn > 0 else False
        return (
            commit.run,
            commit.position,
            commit.head,
            reserve_ms,
            first_field,
            last_field,
            self._steps_of(commit),
            _feed_pointer(commit),
            commit.is_restore,
        )

    def _steps_of(self, commit: Commit) -> list[Step]:
        updates = commit.updates
        if not updates:
            return []
        steps: list[Step] = []
        if commit.plan:
            if commit.is_restore:
                steps += self._step_builder.restore_run(commit.run, updates)
            steps += self._step_builder.update_run(commit.run, commit.plan.name, updates)
        elif updates.listing:
            steps += self._step_builder.update_reactor(commit.run, updates.listing)
        return steps


def _feed_pointer(commit: Commit) -> str | Literal[False]:
    """Return the text by which the feed points to a commit's events, if it has any."""
    if commit.events:
        return f"{commit.run}:{commit.events[0].position}-{commit.events[-1].position}"
    if commit.is_restore and commit.position > 0:
        # A rebuild appends nothing, but must put the stored events back in the feed.
        return f"{commit.run}:1-{commit.position}"
    return False
