"""Immutable key-value views that share their structure, so that merging them is cheap.

Every view is another view with a few keys written over it. The views of one run therefore form a
tree, and a merge can skip whatever two views have inherited from a common ancestor.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rpds import HashTrieMap

from ..values import MISSING, Json, JsonObject, copy, follow_path


class ContextEntry(NamedTuple):
    """A value in a context, and where it came from."""

    position: int
    """The position of the event that wrote the value."""
    order: int
    """The key's place among the keys that were written together."""
    value: Json
    task: str | None
    """The task that wrote the value. It is None for the input, and for a value that a fork set."""
    set_by_fork: bool = False


class ContextView:
    """A context: its `base` view, with `own_keys` written over it.

    `entries` has the latest entry for every key, inherited or not. It is a persistent map, which
    shares its memory with the base's.
    """

    __slots__ = ("base", "depth", "entries", "own_keys")

    def __init__(
        self, base: "ContextView | None" = None, entries: dict[str, ContextEntry] | None = None
    ) -> None:
        self.base = base
        self.depth: int = base.depth + 1 if base else 0
        self.own_keys = tuple(entries or ())
        self.entries: HashTrieMap[str, ContextEntry] = base.entries if base else HashTrieMap()
        if entries:
            self.entries = self.entries.update(entries)

    def plus(
        self, values: JsonObject, position: int, task: str | None = None, set_by_fork: bool = False
    ) -> "ContextView":
        """Return this view with `values` written over it."""
        if not values:
            return self
        entries = {}
        for order, (key, value) in enumerate(values.items()):
            entries[key] = ContextEntry(position, order, value, task, set_by_fork)
        return ContextView(self, entries)

    def without(self, key: str) -> "ContextView":
        """Return this view with one key removed.

        The result must never be merged: `merge` assumes that a view has all its ancestors' keys.
        """
        view = ContextView(self)
        view.entries = self.entries.discard(key)
        return view

    def find(self, key: str) -> tuple[str, Json]:
        """Look `key` up literally, and then as a dotted path.

        Return the top-level key that was used, and the value or `MISSING`.
        """
        entry = self.entries.get(key)
        if entry:
            return key, entry.value
        top_key, *path = key.split(".")
        entry = self.entries.get(top_key)
        return top_key, follow_path(entry.value if entry else MISSING, path)

    def in_order(self) -> list[tuple[str, ContextEntry]]:
        """Return the keys and their entries, in the order in which they were written."""
        return sorted(self.entries.items(), key=_write_order)

    def to_json(self) -> JsonObject:
        """Return a copy of the whole context."""
        return {key: copy(entry.value) for key, entry in self.in_order()}


def merge(views: Sequence[ContextView]) -> ContextView:
    """Merge views of one run. For each key, the last view that has the key wins.

    The cost depends on what the views do not share. Merging a thousand siblings reads the keys
    that each wrote, and does not read their common ancestry a thousand times.
    """
    base_index = _choose_base(views)
    base = views[base_index]
    entries: dict[str, ContextEntry] = {}

    # The views after the base win over it. They are all small, so each is read whole, and once.
    later_views = dict.fromkeys(reversed(views[base_index + 1 :]))
    for view in later_views:
        for key, entry in view.entries.items():
            if key not in entries:
                entries[key] = entry

    # The views before the base only add the keys that are still missing.
    for view, key in _unshared_keys(base, views[:base_index]):
        if key not in entries and key not in base.entries:
            entries[key] = view.entries[key]

    return ContextView(base, entries) if entries else base


def _write_order(item: tuple[str, ContextEntry]) -> tuple[int, int, str]:
    key, entry = item
    # The input and the values that forks set all have position 1, so they can tie. The key decides
    # then, because the map's own order differs from one process to the next.
    return entry.position, entry.order, key


def _choose_base(views: Sequence[ContextView]) -> int:
    """Return the index of the view to build on: the last with half the largest's size, or more.

    Building on a small view would copy a large view into it, at every step of a long chain.
    """
    largest = max(len(view.entries) for view in views)
    return max(index for index, view in enumerate(views) if 2 * len(view.entries) >= largest)


def _unshared_keys(
    base: ContextView, views: Sequence[ContextView]
) -> Iterator[tuple[ContextView, str]]:
    """Yield each view, last first, with each of its keys that `base` may lack.

    This walks up from each view. It stops at an ancestor of `base`, whose keys `base` has, or at
    an ancestor of a later view, whose keys were yielded already.
    """
    covered = {base}
    base_ancestor = base
    for view in reversed(views):
        layer: ContextView | None = view
        while layer:
            # The base's ancestry may be very long, so it is followed only up to this depth.
            while base_ancestor.base and base_ancestor.depth > layer.depth:
                base_ancestor = base_ancestor.base
                covered.add(base_ancestor)
            if layer in covered:
                break
            covered.add(layer)
            for key in layer.own_keys:
                yield view, key
            layer = layer.base
