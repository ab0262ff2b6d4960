"""What a reactor's accumulators hold, and which of it is still to be fired on."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, Self

from ..fifo import Fifo
from ..times import format_time
from ..values import Json, JsonObject
from .definition import ReactorDefinition

_Arrival = tuple[str, Json]
"""An accumulator's name, and a value that came out of it."""

_SHARED_QUEUE = ""


@dataclass(frozen=True)
class Inputs:
    """An immutable value: each change returns a new one, so that it is free to undo."""

    definition: ReactorDefinition
    values: JsonObject = field(default_factory=dict)
    """What each accumulator holds now."""
    taken: JsonObject = field(default_factory=dict)
    """What the latest firing saw of `values`."""
    fresh: list[str] = field(default_factory=list)
    """With `latest`: the accumulators that have had a value since the latest firing."""
    queues: dict[str, Fifo[_Arrival]] = field(default_factory=dict)
    """With `sequential`: the values that have not fired. A firing takes one from each queue."""
    batches: dict[str, JsonObject] = field(default_factory=dict)
    """The batches that are filling: `since` when, and their `values`."""
    cursors: dict[str, list[int]] = field(default_factory=dict)
    """How far each accumulator has come in its stream or its polling."""

    @property
    def is_sequential(self) -> bool:
        """Return whether every value gets a firing, rather than only the latest."""
        return self.definition.inputs == "sequential"

    @property
    def firings_ready(self) -> int:
        """Return how many firings these inputs call for."""
        if self.is_sequential:
            return min(map(len, self.queues.values()))
        needed = len(self.definition.accumulators) if self.definition.when == "all" else 1
        return int(len(self.fresh) >= needed)

    def queued(self) -> Iterator[_Arrival]:
        """Yield the values in the queues."""
        for queue in self.queues.values():
            yield from queue

    def flush_times(self) -> dict[str, datetime]:
        """Return when each batch that is filling will have waited for its interval."""
        times = {}
        for name, batch in self.batches.items():
            if interval := self.definition.accumulators[name].interval:
                times[name] = datetime.fromisoformat(batch["since"]) + timedelta(seconds=interval)
        return times

    def with_cursor(self, name: str, cursor: list[int]) -> Self:
        """Return the inputs with an accumulator's cursor moved."""
        return replace(self, cursors=self.cursors | {name: cursor})

    def with_arrival(self, name: str, value: Json, now: datetime) -> Self:
        """Return the inputs after a value has reached an accumulator."""
        accumulator = self.definition.accumulators[name]
        if accumulator.kind != "batch":
            return self._with_output(name, value)
        batch = self.batches.get(name) or {"since": format_time(now), "values": []}
        batch = batch | {"values": [*batch["values"], value]}
        inputs = replace(self, batches=self.batches | {name: batch})
        return inputs.flushed(name) if len(batch["values"]) >= accumulator.size else inputs

    def flushed(self, name: str) -> Self:
        """Return the inputs after an accumulator has passed its batch on."""
        others = {other: batch for other, batch in self.batches.items() if other != name}
        return replace(self._with_output(name, self.batches[name]["values"]), batches=others)

    def latest_taken(self) -> Self:
        """Return the inputs after a firing has taken the latest values."""
        return replace(self, taken=self.values, fresh=[])

    def next_taken(self) -> Self:
        """Return the inputs after a sequential firing has taken one value from each queue."""
        taken = self.taken
        for queue in self.queues.values():
            taken = self._updated(taken, *queue.oldest)
        queues = {key: queue.without_oldest() for key, queue in self.queues.items()}
        return replace(self, taken=taken, queues=queues)

    def with_queues(self, arrivals: Iterable[Any]) -> Self:
        """Return the inputs with the queues that the definition calls for, holding `arrivals`."""
        keys = self.definition.accumulators if self.definition.when == "all" else [_SHARED_QUEUE]
        return replace(self, queues=dict.fromkeys(keys, Fifo())).with_unfired(arrivals)

    def with_unfired(self, arrivals: Iterable[Any]) -> Self:
        """Return the inputs with these `(accumulator, value)` pairs awaiting a firing."""
        if not self.is_sequential:
            names = (name for name, _ in arrivals)
            return replace(self, fresh=list(dict.fromkeys([*self.fresh, *names])))
        queues = dict(self.queues)
        for name, value in arrivals:
            key = name if name in queues else _SHARED_QUEUE
            queues[key] = queues[key].appended((name, value))
        return replace(self, queues=queues)

    def redefined(self, definition: ReactorDefinition) -> "Inputs":
        """Return the inputs under a new definition. An unchanged accumulator keeps its contents."""
        old = self.definition.accumulators
        kept = {
            name
            for name, new in definition.accumulators.items()
            if name in old and (old[name].kind, old[name].key) == (new.kind, new.key)
        }
        inputs = Inputs(
            definition,
            values=_only(kept, self.values),
            taken=_only(kept, self.taken),
            fresh=[name for name in self.fresh if name in kept],
            batches=_only(kept, self.batches),
            cursors=_only(kept, self.cursors),
        )
        return inputs.with_queues((name, value) for name, value in self.queued() if name in kept)

    def _with_output(self, name: str, value: Json) -> Self:
        """Return the inputs after a value, or a whole batch, has come out of an accumulator."""
        inputs = replace(self, values=self._updated(self.values, name, value))
        return inputs.with_unfired([(name, value)])

    def _updated(self, values: JsonObject, name: str, value: Json) -> JsonObject:
        accumulator = self.definition.accumulators[name]
        if accumulator.kind == "state":  # It holds a window of the latest values.
            value = [*values.get(name, ()), value][-accumulator.size :]
        return values | {name: value}


def _only(names: Collection[str], values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name in names}
