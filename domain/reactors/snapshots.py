"""The stored form of a reactor in a snapshot."""

from ..values import JsonObject
from .definition import ReactorDefinition
from .inputs import Inputs
from .reactor import Reactor


def dump_reactor(reactor: Reactor) -> JsonObject:
    """Return a snapshot's state. Its keys and their order are part of the stored format."""
    inputs = reactor.inputs
    state: JsonObject = {
        "status": reactor.status,
        "values": inputs.values,
        "taken": inputs.taken,
        "fresh": inputs.fresh,
        "batches": inputs.batches,
        "cursors": inputs.cursors,
        "requests": reactor.requests,
        "holder": reactor.holder,
        "claimed": reactor.claimed_position,
        "firings": reactor.firings,
        "last": reactor.last_firing,
        "owed": reactor.owed_starts,
        "definition": inputs.definition.model_dump(),
        "queued": [list(arrival) for arrival in inputs.queued()],
    }
    if reactor.recent_keys:
        state["keys"] = list(reactor.recent_keys)
    return state


def restore_reactor(reactor: Reactor, state: JsonObject) -> None:
    """Fill a new reactor from what `dump_reactor` returned."""
    inputs = Inputs(
        ReactorDefinition(**state["definition"]),
        values=state["values"],
        taken=state["taken"],
        fresh=state["fresh"],
        batches=state["batches"],
        cursors=state["cursors"],
    )
    reactor.inputs = inputs.with_queues(state["queued"])
    reactor.status = state["status"]
    reactor.requests = state["requests"]
    reactor.holder = state["holder"]
    reactor.claimed_position = state["claimed"]
    reactor.firings = state["firings"]
    reactor.last_firing = state["last"]
    reactor.owed_starts = state["owed"]
    if "keys" in state:
        reactor.remember_keys(state["keys"])
