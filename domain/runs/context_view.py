"""Immutable key-value views that share their structure, and merge without rereading it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rpds import HashTrieMap

from ..values import MISSING, Json, JsonObject, copy


class ContextEntry(NamedTuple):
    """A value, and where it came from. `task` is None for the input and for a fork's change."""

    position: int
    order: int
    value: Json
    task: str | None
    changed: bool = False


class ContextView:
    """A context. It is its `base` with `keys` written over it, so views form a tree."""

    __slots__ = ("base", "depth", "keys", "writes")

    def __init__(
        self, base: "ContextView | None" = None, new: dict[str, ContextEntry] | None = None
    ) -> None:
        self.base = base
        self.depth: int = base.depth + 1 if base else 0
        self.keys = tuple(new or ())
        self.writes: HashTrieMap[str, ContextEntry] = base.writes if base else HashTrieMap()
        if new:
            self.writes = self.writes.update(new)

    def plus(
        self, values: JsonObject, position: int, task: str | None = None, changed: bool = False
    ) -> "ContextView":
        """Return this view with `values` written over it."""
        if not values:
            return self
        new = {}
        for order, (key, value) in enumerate(values.items()):
            new[key] = ContextEntry(position, order, value, task, changed)
        return ContextView(self, new)

    def without(self, key: str) -> "ContextView":
        """Return this view less one key, for a task that passes nothing on."""
        view = ContextView(self)
        view.writes = self.writes.discard(key)
        return view

    def find(self, key: str) -> tuple[str, Json]:
        """Look `key` up as it is, then as a path. Return the top-level key and the value."""
        if write := self.writes.get(key):
            return key, write.value
        top, *steps = key.split(".")
        write = self.writes.get(top)
        value = write.value if write else MISSING
        for step in steps:
            value = value.get(step, MISSING) if isinstance(value, dict) else MISSING
        return top, value

    def in_order(self) -> list[tuple[str, ContextEntry]]:
        """Return the keys and their writes, oldest first."""
        return sorted(self.writes.items(), key=lambda pair: pair[1][:2])

    def to_json(self) -> JsonObject:
        """Return a copy of the whole context."""
        return {key: copy(write.value) for key, write in self.in_order()}


def merge(views: Sequence[ContextView]) -> ContextView:
    """Merge views of one tree shallowly, later over earlier.

    The work is in what the views do not share: a thousand siblings cost their own keys, not
    their ancestry a thousand times.
    """
    # Building on a small view would copy a large one into it, at every step of a long chain.
    largest = max(len(view.writes) for view in views)
    at = max(index for index, view in enumerate(views) if 2 * len(view.writes) >= largest)
    base, new = views[at], {}
    for later in dict.fromkeys(reversed(views[at + 1 :])):
        for key, write in later.writes.items():
            if key not in new:
                new[key] = write
    for earlier, key in _keys_off_the_path(base, views[:at]):
        if key not in new and key not in base.writes:
            new[key] = earlier.writes[key]
    return ContextView(base, new) if new else base


def _keys_off_the_path(
    base: ContextView, others: Sequence[ContextView]
) -> Iterator[tuple[ContextView, str]]:
    """Yield the keys that the others, last first, may have and `base` may lack."""
    seen = {base}
    ancestor = base
    for other in reversed(others):
        layer: ContextView | None = other
        while layer:
            while ancestor.base and ancestor.depth > layer.depth:
                ancestor = ancestor.base
                seen.add(ancestor)
            if layer in seen:
                break
            seen.add(layer)
            for key in layer.keys:
                yield other, key
            layer = layer.base
