"""The two aggregates of the items' stream: an item, and the ledger of what triggers have done."""

from datetime import datetime
from typing import Any

from rpds import HashTrieMap, HashTrieSet

from ..aggregate import Lifecycle, Transition
from ..values import JsonObject
from .schema import ITEM_FIELDS, Row, from_json

STORED, DELETED = "stored", "deleted"


class Item(Lifecycle):
    """One work record. Its own `status` field is in `row`; this one says whether it exists."""

    status: str | None = None
    row: Row | None = None


class Write(Transition):
    """A change that met the gate.

    `triggers` names the set that it passed. Where a trigger made it, `cause` has that `trigger`,
    the `depth`, and the `position` of the event that set it off, with its `run` if it was one's.
    """

    triggers: str
    cause: JsonObject | None = None


class ItemCreated(Write):
    """The item exists."""

    type = "item.created"
    allowed_from = frozenset({None})
    target = STORED

    fields: JsonObject

    def change(self, item: Item) -> None:
        row = from_json(self.fields) | {"id": item.id}
        row |= {"createdAt": self.timestamp, "updatedAt": self.timestamp}
        item.row = {name: row[name] for name in ITEM_FIELDS}


class ItemUpdated(Write):
    """These fields have new values. There may be none."""

    type = "item.updated"
    allowed_from = frozenset({STORED})
    target = STORED

    fields: JsonObject

    def change(self, item: Item) -> None:
        item.row = {**(item.row or {}), **from_json(self.fields), "updatedAt": self.timestamp}


class ItemDeleted(Write):
    """The item is gone. Its id is never used again."""

    type = "item.deleted"
    allowed_from = frozenset({STORED})
    target = DELETED

    def change(self, item: Item) -> None:
        item.row = None


class ItemDenied(Write):
    """The gate refused a create, an update or a delete, and nothing changed."""

    type = "item.denied"

    verb: str
    messages: list[str]
    fields: JsonObject | None = None

    def apply(self, aggregate: Any) -> None:
        pass


class TriggerLedger(Lifecycle):
    """What must be remembered so that a trigger acts once. Its maps are persistent, for undo."""

    status = None
    known_sets: "HashTrieSet[str]" = HashTrieSet()
    ticks: "HashTrieMap[str, datetime]" = HashTrieMap()
    """When each `every` trigger's current interval began."""
    reactions: "HashTrieSet[tuple[str, int]]" = HashTrieSet()
    """The events of runs that triggers have acted on."""
    effects: "HashTrieMap[int, EffectRequested]" = HashTrieMap()
    """The starts and commands that have not been carried out, by position."""
    claims: "HashTrieMap[int, datetime]" = HashTrieMap()


class Note(Transition):
    """An event of the ledger."""

    allowed_from = frozenset({None})
    target = None


class TriggersLoaded(Note):
    """A set of triggers is used for the first time."""

    type = "trigger.loaded"

    digest: str
    statuses: list[str]
    triggers: list[JsonObject]

    def change(self, ledger: TriggerLedger) -> None:
        ledger.known_sets = ledger.known_sets.insert(self.digest)


class TriggerTicked(Note):
    """An interval of an `every` trigger begins."""

    type = "trigger.ticked"

    digest: str

    def change(self, ledger: TriggerLedger) -> None:
        ledger.ticks = ledger.ticks.insert(self.digest, self.timestamp)


class TriggerReacted(Note):
    """Triggers act on an event of a run."""

    type = "trigger.reacted"

    run: str
    at: int

    def change(self, ledger: TriggerLedger) -> None:
        ledger.reactions = ledger.reactions.insert((self.run, self.at))


class TriggerDenied(Note):
    """A guard refused a command to a run."""

    type = "trigger.denied"

    run: JsonObject
    messages: list[str]
    triggers: str


class EffectRequested(Note):
    """A trigger's `start` of a `workflow`, or its `run` with these `values`, is to follow."""

    type = "effect.requested"

    cause: JsonObject
    item: str | None = None
    workflow: str | None = None
    input: JsonObject | None = None
    command: str | None = None
    """The digest of the trigger. The command itself only ever comes from a process's own file."""
    values: list[str] | None = None

    def change(self, ledger: TriggerLedger) -> None:
        ledger.effects = ledger.effects.insert(self.position, self)


class EffectClaimed(Note):
    """A process is running a command. Others leave it alone until its time is up."""

    type = "effect.claimed"

    requested: int

    def change(self, ledger: TriggerLedger) -> None:
        ledger.claims = ledger.claims.insert(self.requested, self.timestamp)


class EffectFinished(Note):
    """The `run` was started or the command has ended; or it failed for good, with this `error`."""

    type = "effect.finished"

    requested: int
    run: str | None = None
    error: str | None = None

    def change(self, ledger: TriggerLedger) -> None:
        ledger.effects = ledger.effects.remove(self.requested)
        ledger.claims = ledger.claims.discard(self.requested)
