"""The `Item` aggregate."""

from ..aggregate import Aggregate
from ..values import JsonObject
from .schema import ITEM_FIELDS, Row, from_json

STORED = "stored"
DELETED = "deleted"


class Item(Aggregate):
    """One work record. `status` says whether it exists; the status that users set is in `row`.

    In each event, `triggers` is the digest of the trigger set that checked the change. If a
    trigger made the change, `cause` holds that `trigger`, the `depth`, and the `position` (and
    the `run`, if any) of the event that set it off.
    """

    status: str | None = None
    row: Row | None = None

    class Event(Aggregate.Event):
        """An event of an item."""

    class Created(Event):
        """The item exists."""

        TOPIC = "item.created"
        allowed_from = frozenset({None})

        fields: JsonObject
        triggers: str
        cause: JsonObject | None = None

        def apply(self, item: "Item") -> None:
            row = from_json(self.fields)
            row |= {"id": item.id, "createdAt": self.timestamp, "updatedAt": self.timestamp}
            item.row = {name: row[name] for name in ITEM_FIELDS}
            item.status = STORED

    class Updated(Event):
        """These fields have new values. There may be none."""

        TOPIC = "item.updated"
        allowed_from = frozenset({STORED})

        fields: JsonObject
        triggers: str
        cause: JsonObject | None = None

        def apply(self, item: "Item") -> None:
            item.row = {**(item.row or {}), **from_json(self.fields), "updatedAt": self.timestamp}

    class Deleted(Event):
        """The item is gone. Its id is never used again."""

        TOPIC = "item.deleted"
        allowed_from = frozenset({STORED})

        triggers: str
        cause: JsonObject | None = None

        def apply(self, item: "Item") -> None:
            item.row = None
            item.status = DELETED

    class Denied(Event):
        """The gate refused a create, an update or a delete, and nothing changed."""

        TOPIC = "item.denied"
        allowed_from = frozenset({None, STORED, DELETED})

        verb: str
        fields: JsonObject | None = None
        messages: list[str]
        triggers: str
        cause: JsonObject | None = None

    def create(self, fields: JsonObject, triggers: str, cause: JsonObject | None) -> None:
        """Create the item with these fields."""
        self.trigger_event(self.Created, fields=fields, triggers=triggers, cause=cause)

    def update(self, fields: JsonObject, triggers: str, cause: JsonObject | None) -> None:
        """Set these fields."""
        self.trigger_event(self.Updated, fields=fields, triggers=triggers, cause=cause)

    def delete(self, triggers: str, cause: JsonObject | None) -> None:
        """Delete the item."""
        self.trigger_event(self.Deleted, triggers=triggers, cause=cause)

    def deny(
        self,
        verb: str,
        fields: JsonObject | None,
        messages: list[str],
        triggers: str,
        cause: JsonObject | None,
    ) -> None:
        """Record that a change was refused, with these messages."""
        self.trigger_event(
            self.Denied, verb=verb, fields=fields, messages=messages, triggers=triggers, cause=cause
        )
