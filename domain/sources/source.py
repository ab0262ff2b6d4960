"""The life of a source."""

from collections.abc import Set
from datetime import datetime
from typing import Any, ClassVar

from rpds import HashTrieMap, HashTrieSet

from ..aggregate import Lifecycle, Transition
from ..values import Json, JsonObject
from .definition import SourceDefinition

ENABLED, DISABLED, DELETED = "enabled", "disabled", "deleted"


class Source(Lifecycle):
    """One source. Its id is its name. Work that waits is started even after it is deleted."""

    status: str | None = None
    definition: SourceDefinition = None  # type: ignore[assignment]  # Set by the first event.
    origin: str | None = None
    """A digest of the file that defines it, if one does."""
    epoch: int = 0
    """The position from which its strategy runs as it now does; `since` is when it was enabled."""
    since: datetime = datetime.min
    cursor: Json = None
    waiting: "HashTrieMap[str, SourceQueued]" = HashTrieMap()
    active: tuple[str, ...] = ()
    """Under `max_active`: its runs that are not known to have ended."""
    skipped: "HashTrieSet[str]" = HashTrieSet()
    last_run: str | None = None
    error: str | None = None

    @property
    def exists(self) -> bool:
        """Tell whether it is defined."""
        return self.status in (ENABLED, DISABLED)


class SourceEvent(Transition):
    """An event of a source."""

    allowed_from: ClassVar[Set[str | None]] = frozenset({ENABLED, DISABLED, DELETED})


class SourceCreated(SourceEvent):
    """The source exists, and is not yet enabled."""

    type = "source.created"
    allowed_from = frozenset({None, DELETED})
    target = DISABLED

    definition: JsonObject
    origin: str | None = None

    def change(self, source: Source) -> None:
        source.definition, source.origin = SourceDefinition(**self.definition), self.origin
        source.cursor = source.error = None


class SourceChanged(SourceEvent):
    """It has another definition, which holds at once."""

    type = "source.changed"

    definition: JsonObject
    origin: str | None = None

    def change(self, source: Source) -> None:
        definition = SourceDefinition(**self.definition)
        if definition.trigger != source.definition.trigger:
            source.cursor, source.since = None, self.timestamp
        source.definition, source.origin, source.epoch = definition, self.origin, self.position


class SourceEnabled(SourceEvent):
    """It looks for work from now on."""

    type = "source.enabled"
    allowed_from = frozenset({DISABLED})
    target = ENABLED

    def change(self, source: Source) -> None:
        source.epoch, source.since = self.position, self.timestamp


class SourceDisabled(SourceEvent):
    """It takes no more work."""

    type = "source.disabled"
    allowed_from = frozenset({ENABLED})
    target = DISABLED


class SourceDeleted(SourceEvent):
    """It is gone. Its name may be used again, but work that it has done is not done again."""

    type = "source.deleted"
    allowed_from = frozenset({ENABLED, DISABLED})
    target = DELETED


class SourceQueued(SourceEvent):
    """A piece of work is stored, and will start this run."""

    type = "source.queued"

    run: str
    workflow: str
    input: JsonObject
    depth: int = 0
    cursor: Any = None

    def change(self, source: Source) -> None:
        source.waiting = source.waiting.insert(self.run, self)
        source.cursor = source.cursor if self.cursor is None else self.cursor


class SourceStarted(SourceEvent):
    """The run exists, or a guard gave this `refusal`. The runs in `ended` no longer count."""

    type = "source.started"

    run: str
    refusal: str | None = None
    ended: list[str] | None = None

    def change(self, source: Source) -> None:
        source.waiting = source.waiting.remove(self.run)
        source.active = tuple(run for run in source.active if run not in (self.ended or ()))
        if not self.refusal:
            source.last_run = self.run
            source.active += (self.run,) if source.definition.max_active else ()


class SourceSkipped(SourceEvent):
    """A piece of work cannot have a run."""

    type = "source.skipped"

    source_id: str
    reason: str

    def change(self, source: Source) -> None:
        source.skipped = source.skipped.insert(self.source_id)
        source.error = f"{self.source_id} was skipped: {self.reason}"


class SourceFailed(SourceEvent):
    """It met an error, and keeps trying. The same error is not recorded twice in a row."""

    type = "source.failed"

    error: str

    def change(self, source: Source) -> None:
        source.error = self.error


class SourceRecovered(SourceEvent):
    """It works again."""

    type = "source.recovered"

    def change(self, source: Source) -> None:
        source.error = None
