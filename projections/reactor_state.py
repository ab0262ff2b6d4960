"""A reactor's state, as users see it."""

from dataclasses import dataclass

from ..domain.reactors.state import FoldedReactor
from ..domain.values import JsonObject, copy
from .record import JsonRecord


@dataclass(frozen=True, slots=True)
class ReactorState(JsonRecord):
    """Where a reactor stands after the event at `position`."""

    name: str
    status: str
    position: int
    definition: JsonObject
    values: JsonObject
    batches: JsonObject
    backlog: int
    firings: int
    last: JsonObject | None
    """The latest firing: its `number`, `position`, `inputs`, `outputs`, `errors` and `runs`."""


def reactor_state_of(state: FoldedReactor) -> ReactorState:
    """Return a copy of a reactor's state, which later events do not change."""
    reactor = state.reactor
    inputs = reactor.inputs
    definition = inputs.definition.model_dump(exclude_defaults=True)
    definition |= {"when": inputs.definition.when, "inputs": inputs.definition.inputs}
    return ReactorState(
        name=reactor.id,
        status=str(reactor.status),
        position=state.position,
        definition=definition,
        values=copy(inputs.values),
        batches={name: copy(batch["values"]) for name, batch in inputs.batches.items()},
        backlog=reactor.backlog,
        firings=reactor.firings,
        last=copy(reactor.last_firing),
    )
