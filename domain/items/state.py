"""All items, folded from their one stream, with indexes that are kept up as they change."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from ..aggregate import Lifecycle, Transition
from ..errors import HistoryError
from ..stream import Drafting
from ..values import JsonObject
from .item import Item, Note, TriggerLedger, Write
from .schema import ITEMS, Row


class _Index:
    """The ids of items, under each key that a function gives for them."""

    def __init__(self, keys: Callable[[Row], Iterable[Any]], rows: Iterable[Row]) -> None:
        self._keys = keys
        self.ids: dict[Any, set[str]] = {}
        for row in rows:
            self.move(None, row)

    def move(self, old: Row | None, new: Row | None) -> None:
        for key in {*self._keys(old)} if old else ():
            self.ids[key].remove((old or {})["id"])
            if not self.ids[key]:
                del self.ids[key]
        for key in self._keys(new) if new else ():
            self.ids.setdefault(key, set()).add((new or {})["id"])


class ItemsState(Drafting):
    """The items. An index is built when a statement first needs it."""

    def __init__(self, audit_key: bytes | None = None) -> None:
        super().__init__(ITEMS, audit_key)
        self._own = self.ledger = TriggerLedger.blank(ITEMS)
        self.rows: dict[str, Row] = {}
        self._items: dict[str, Item] = {}
        self._indexes: dict[tuple[str, ...], _Index] = {}

    def item(self, name: str) -> Item:
        """Return an item's aggregate, which is blank if no event has touched it."""
        if name not in self._items:
            self._items[name] = Item.blank(name)
        return self._items[name]

    def having(self, fields: tuple[str, ...], values: tuple[Any, ...]) -> Collection[str]:
        """Return the ids of the items with these values."""
        return self._index(fields, lambda row: [tuple(row[one] for one in fields)]).get(values, ())

    def dependants(self, item: str) -> Collection[str]:
        """Return the ids of the items that depend on one."""
        return self._index(("dependsOn",), lambda row: row["dependsOn"]).get(item, ())

    @contextmanager
    def supposing(self, name: str, row: Row | None) -> Iterator[None]:
        """Let an item be seen with other fields, for the length of a block."""
        real = self.rows.get(name)
        self._place(name, row)
        try:
            yield
        finally:
            self._place(name, real)

    def happen(self, kind: type[Transition], name: str, time: datetime, data: JsonObject) -> None:
        """Apply one event, new or stored, to an item or else to the ledger."""
        if not issubclass(kind, Write if name else Note):
            raise HistoryError(f"{kind.type} does not belong there")
        self._mutate(aggregate := self.item(name) if name else self.ledger, kind, time, data)
        self._undone(aggregate, None)

    def _undone(self, aggregate: Lifecycle, status: Any) -> None:
        if isinstance(aggregate, Item):
            self._place(aggregate.id, aggregate.row)

    def _place(self, name: str, row: Row | None) -> None:
        if (old := self.rows.get(name)) is row:
            return
        for index in self._indexes.values():
            index.move(old, row)
        if row:
            self.rows[name] = row
        else:
            del self.rows[name]

    def _index(
        self, name: tuple[str, ...], keys: Callable[[Row], Iterable[Any]]
    ) -> dict[Any, set[str]]:
        if name not in self._indexes:
            self._indexes[name] = _Index(keys, self.rows.values())
        return self._indexes[name].ids
