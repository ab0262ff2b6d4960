"""The `Source` aggregate."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from rpds import HashTrieMap, HashTrieSet

from ..aggregate import Aggregate
from ..values import Json, JsonObject
from .definition import SourceDefinition

ENABLED = "enabled"
DISABLED = "disabled"
DELETED = "deleted"

_EVER_DEFINED = frozenset({ENABLED, DISABLED, DELETED})
_NO_WORK: "HashTrieMap[str, Source.Queued]" = HashTrieMap()
_NO_IDS: "HashTrieSet[str]" = HashTrieSet()


class Source(Aggregate):
    """One source. Its id is its name. Its waiting work is started even after it is deleted."""

    status: str | None = None
    definition: SourceDefinition = None  # type: ignore[assignment]  # The first event sets it.
    stored_definition: JsonObject | None = None
    """The definition as its event holds it."""
    origin: str | None = None
    """A digest of the file or the package that defines the source, if one does."""
    epoch: int = 0
    """The position of the latest enable or change. A new epoch needs a new strategy."""
    since: datetime = datetime.min
    """When the source was last enabled, or got another trigger."""
    cursor: Json = None
    waiting: "HashTrieMap[str, Source.Queued]" = _NO_WORK
    """The work whose run has not been started, by the id of that run."""
    active: tuple[str, ...] = ()
    """Under `max_active`: the source's runs that are not known to have ended."""
    skipped: "HashTrieSet[str]" = _NO_IDS
    last_run: str | None = None
    error: str | None = None

    class Event(Aggregate.Event):
        """An event of a source."""

    class Created(Event):
        """The source exists, and is not yet enabled."""

        TOPIC = "source.created"
        allowed_from = frozenset({None, DELETED})

        definition: JsonObject
        origin: str | None = None

        def apply(self, source: "Source") -> None:
            source.adopt(self.definition)
            source.status = DISABLED
            source.origin = self.origin
            source.cursor = None
            source.error = None

    class Changed(Event):
        """The source has another definition, which applies at once."""

        TOPIC = "source.changed"
        allowed_from = _EVER_DEFINED

        definition: JsonObject
        origin: str | None = None

        def apply(self, source: "Source") -> None:
            old_trigger = source.definition.trigger
            source.adopt(self.definition)
            if source.definition.trigger != old_trigger:
                source.cursor = None
                source.since = self.timestamp
            source.origin = self.origin
            source.epoch = self.position

    class Enabled(Event):
        """The source looks for work from now on."""

        TOPIC = "source.enabled"
        allowed_from = frozenset({DISABLED})

        def apply(self, source: "Source") -> None:
            source.status = ENABLED
            source.epoch = self.position
            source.since = self.timestamp

    class Disabled(Event):
        """The source takes no more work."""

        TOPIC = "source.disabled"
        allowed_from = frozenset({ENABLED})

        def apply(self, source: "Source") -> None:
            source.status = DISABLED

    class Deleted(Event):
        """The source is gone. Its name may be used again, but its work is not done again."""

        TOPIC = "source.deleted"
        allowed_from = frozenset({ENABLED, DISABLED})

        def apply(self, source: "Source") -> None:
            source.status = DELETED

    class Queued(Event):
        """A piece of work is stored, and the source owes the start of this run."""

        TOPIC = "source.queued"
        allowed_from = _EVER_DEFINED

        run: str
        workflow: str
        input: JsonObject
        depth: int = 0
        cursor: Any = None
        source_id: str | None = None
        """The work's id, unless the input holds it."""
        erased: bool = False
        """Whether `erase` has blanked the input."""

        def apply(self, source: "Source") -> None:
            source.waiting = source.waiting.insert(self.run, self)
            if self.cursor is not None:
                source.cursor = self.cursor

    class Started(Event):
        """The run exists, or its start met this `refusal`. The runs in `ended` no longer count."""

        TOPIC = "source.started"
        allowed_from = _EVER_DEFINED

        run: str
        refusal: str | None = None
        ended: list[str] | None = None

        def apply(self, source: "Source") -> None:
            source.waiting = source.waiting.remove(self.run)
            if self.ended:
                source.active = tuple(run for run in source.active if run not in self.ended)
            if self.refusal:
                return
            source.last_run = self.run
            if source.definition.max_active:
                source.active += (self.run,)

    class Skipped(Event):
        """A piece of work cannot have a run."""

        TOPIC = "source.skipped"
        allowed_from = _EVER_DEFINED

        source_id: str
        reason: str

        def apply(self, source: "Source") -> None:
            source.skipped = source.skipped.insert(self.source_id)
            source.error = f"{self.source_id} was skipped: {self.reason}"

    class Failed(Event):
        """The source met an error, and keeps trying."""

        TOPIC = "source.failed"
        allowed_from = _EVER_DEFINED

        error: str

        def apply(self, source: "Source") -> None:
            source.error = self.error

    class Recovered(Event):
        """The source works again."""

        TOPIC = "source.recovered"
        allowed_from = _EVER_DEFINED

        def apply(self, source: "Source") -> None:
            source.error = None

    @property
    def exists(self) -> bool:
        """Return whether the source is defined and not deleted."""
        return self.status in (ENABLED, DISABLED)

    @property
    def is_enabled(self) -> bool:
        """Return whether the source takes work."""
        return self.status == ENABLED

    def adopt(self, stored_definition: JsonObject) -> None:
        """Take on a definition that an event holds."""
        self.stored_definition = stored_definition
        self.definition = SourceDefinition(**stored_definition)
        self.require_format(self.definition.format)

    def define(self, fields: JsonObject, origin: str | None) -> None:
        """Create the source, or change its definition. `origin` is None for an operator."""
        definition = SourceDefinition(**fields)
        if not self.exists:
            self.trigger_event(self.Created, definition=fields, origin=origin)
            self.set_enabled(definition.enabled)
            return
        old = self.definition
        owner = origin or self.origin
        if definition != old or owner != self.origin:
            self.trigger_event(self.Changed, definition=fields, origin=owner)
        # A file whose `enabled` is unchanged does not undo an operator's enable or disable.
        if not origin or definition.enabled != old.enabled:
            self.set_enabled(definition.enabled)

    def set_enabled(self, enabled: bool) -> None:
        """Enable or disable the source, unless it is so already."""
        if enabled != self.is_enabled:
            self.trigger_event(self.Enabled if enabled else self.Disabled)

    def delete(self) -> None:
        """Delete the source."""
        self.trigger_event(self.Deleted)

    def queue(
        self, run: str, input: JsonObject, depth: int, cursor: Json, source_id: str = ""
    ) -> None:
        """Store a piece of work, unless it is waiting already or has only just been started."""
        if run in self.waiting or run == self.last_run:
            return
        self.trigger_event(
            self.Queued,
            run=run,
            workflow=self.definition.workflow,
            input=input,
            depth=depth or 0,
            cursor=cursor,
            source_id=source_id if self.definition.plain_input else None,
        )

    def skip(self, source_id: str, reason: str) -> None:
        """Record, once, that a piece of work cannot have a run."""
        if source_id not in self.skipped:
            self.trigger_event(self.Skipped, source_id=source_id, reason=reason)

    def acknowledge_start(self, run: str, refusal: str | None, ended: Sequence[str] = ()) -> None:
        """Record that waiting work has its run or was refused, unless another process has."""
        if run in self.waiting:
            freed = [other for other in ended if other in self.active]
            self.trigger_event(self.Started, run=run, refusal=refusal, ended=freed or None)

    def set_error(self, error: str | None) -> bool:
        """Record an error or, with None, the recovery from it. Return whether that is a change."""
        if error == self.error:
            return False
        if error:
            self.trigger_event(self.Failed, error=error)
        else:
            self.trigger_event(self.Recovered)
        return True
