"""All items, folded from their one stream, with indexes that are updated as they change."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from ..aggregate import Aggregate
from ..ids import derive_id
from ..owed_start import OwedStart
from ..snapshots import SnapshotStream
from ..times import format_time
from ..values import JsonObject
from .item import DELETED, STORED, Item
from .ledger import TriggerLedger
from .schema import ITEMS, Row, to_json
from .snapshots import dump_ledger, restore_ledger, restore_row

_DELETED_IDS_PER_EVENT = 20  # An id is that much smaller than an event.

_KeysOf = Callable[[Row], Iterable[Any]]


class _Index:
    """The ids of items, under each key that a function gives for them."""

    def __init__(self, keys_of: _KeysOf, rows: Iterable[Row]) -> None:
        self._keys_of = keys_of
        self.ids: dict[Any, set[str]] = {}
        for row in rows:
            self.add(row)

    def add(self, row: Row) -> None:
        for key in self._keys_of(row):
            self.ids.setdefault(key, set()).add(row["id"])

    def remove(self, row: Row) -> None:
        for key in set(self._keys_of(row)):
            self.ids[key].remove(row["id"])
            if not self.ids[key]:
                del self.ids[key]


class ItemsState(SnapshotStream):
    """The items and the trigger ledger. An index is built when a statement first needs it."""

    snapshot_class = TriggerLedger.SnapshotTaken

    ledger: TriggerLedger
    rows: dict[str, Row]
    """The fields of the items that exist, by id."""

    def __init__(self, audit_key: bytes | None = None) -> None:
        super().__init__(ITEMS, audit_key)

    def item(self, item_id: str) -> Item:
        """Return an item's aggregate. One that has no event yet is in its initial state."""
        if item_id not in self._items:
            self._items[item_id] = self._new(Item, item_id)
            if item_id in self._deleted_ids:
                self._items[item_id].status = DELETED
        return self._items[item_id]

    def ids_with(self, fields: tuple[str, ...], values: tuple[Any, ...]) -> Collection[str]:
        """Return the ids of the items whose fields have these values."""
        index = self._index(fields, lambda row: [tuple(row[name] for name in fields)])
        return index.ids.get(values, ())

    def dependants(self, item: str) -> Collection[str]:
        """Return the ids of the items that depend on an item."""
        return self._index(("dependsOn",), lambda row: row["dependsOn"]).ids.get(item, ())

    @contextmanager
    def supposing(self, item_id: str, row: Row | None) -> Iterator[None]:
        """Let queries see an item with other fields, for the length of a block."""
        real = self.rows.get(item_id)
        self._set_row(item_id, row)
        try:
            yield
        finally:
            self._set_row(item_id, real)

    def abandon_work(self, reason: str) -> None:
        """Fail every effect that has not finished."""
        for position in sorted(self.ledger.effects):
            self.ledger.finish_effect(position, run=None, error=reason)

    def _aggregate(self, name: str) -> Aggregate:
        return self.item(name) if name else self.ledger

    def _clear(self) -> None:
        self.ledger = self._root = self._new(TriggerLedger, ITEMS)
        self.rows = {}
        self._items: dict[str, Item] = {}
        self._deleted_ids: set[str] = set()
        """The items that were deleted before the snapshot that the fold began at."""
        self._indexes: dict[tuple[str, ...], _Index] = {}

    def _weight(self) -> int:
        deleted = len(self._deleted_ids) + len(self._items) - len(self.rows)
        return len(self.rows) + len(self.ledger.reactions) + deleted // _DELETED_IDS_PER_EVENT

    def _dump(self) -> JsonObject:
        deleted = {item.id for item in self._items.values() if item.status == DELETED}
        return {
            "items": [to_json(self.rows[item_id]) for item_id in sorted(self.rows)],
            "deleted": sorted(deleted | self._deleted_ids),
            "ledger": dump_ledger(self.ledger),
        }

    def _restore(self, state: JsonObject) -> None:
        for row in map(restore_row, state["items"]):
            item = self.item(row["id"])
            item.status = STORED
            item.row = self.rows[item.id] = row
        self._deleted_ids = set(state["deleted"])
        restore_ledger(self.ledger, state["ledger"])

    def _on_change(self, aggregate: Aggregate, previous_status: Any) -> None:
        if isinstance(aggregate, Item):
            self._set_row(aggregate.id, aggregate.row)

    def _set_row(self, item_id: str, row: Row | None) -> None:
        old = self.rows.get(item_id)
        if old is row:
            return
        for index in self._indexes.values():
            if old:
                index.remove(old)
            if row:
                index.add(row)
        if row:
            self.rows[item_id] = row
        else:
            del self.rows[item_id]

    def _index(self, name: tuple[str, ...], keys_of: _KeysOf) -> _Index:
        if name not in self._indexes:
            self._indexes[name] = _Index(keys_of, self.rows.values())
        return self._indexes[name]


@dataclass(frozen=True, eq=False, kw_only=True)
class TriggerStart(OwedStart):
    """The start that a trigger requested."""

    requested: int

    @classmethod
    def of(cls, effect: TriggerLedger.EffectRequested) -> Self:
        """Return the start that an effect stands for."""
        return cls(
            stream=ITEMS,
            run=derive_id("effect", effect.position, format_time(effect.timestamp)),
            workflow=effect.workflow or "",
            input=effect.input or {},
            key=None,
            cause={
                "trigger": effect.cause["trigger"],
                "depth": effect.cause["depth"],
                "position": effect.position,
            },
            requested_at=effect.timestamp,
            requested=effect.position,
        )

    def acknowledge(self, state: ItemsState, refusal: str | None) -> None:
        """Finish the effect."""
        state.ledger.finish_effect(self.requested, None if refusal else self.run, refusal)
