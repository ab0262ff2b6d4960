"""An entity's changes, its stream, and its derived data. The test plays its class."""

import random
from copy import deepcopy

import pytest

from tests.harness.simulation import seeds
from tests.unit.drivers import START, after
from wakeline.domain.entities.changes import changed, changes_between
from wakeline.domain.entities.requests import Outcome, Request, entity_stream
from wakeline.domain.entities.state import FoldedEntity
from wakeline.domain.errors import InputError, Refuse
from wakeline.domain.times import format_time
from wakeline.domain.values import encode
from wakeline.projections.entity_state import (
    EntityType,
    entity_state_of,
    meets,
    parse_conditions,
    status_diagram,
)
from wakeline.projections.entity_updates import effects_message
from wakeline.projections.stream_updates import all_updates, pending_updates

STREAM = entity_stream("Cart", "c/1")
REQUEST = Request("Cart", "c/1", "add", {})
KEYS = ["a", "b", "a/b", "~1", "-", "0", ""]


def random_json(rng, depth=3):
    kind = rng.choice(["scalar", "list", "object"] if depth else ["scalar"])
    if kind == "list":
        return [random_json(rng, depth - 1) for _ in range(rng.randrange(4))]
    if kind == "object":
        return {key: random_json(rng, depth - 1) for key in rng.sample(KEYS, rng.randrange(4))}
    return rng.choice([None, True, 1, 1.0, 2, "", "a"])


def mutated(rng, value):
    if isinstance(value, dict) and rng.random() < 0.9:
        kept = {key: mutated(rng, one) for key, one in value.items() if rng.random() < 0.9}
        return kept | {key: random_json(rng, 1) for key in rng.sample(KEYS, rng.randrange(2))}
    if isinstance(value, list) and rng.random() < 0.9:
        return [mutated(rng, one) for one in value] + [random_json(rng, 1)] * rng.randrange(2)
    return value if rng.random() < 0.7 else random_json(rng, 2)


@pytest.mark.parametrize("seed", seeds(10))
def test_a_patch_gives_the_new_state_exactly_and_leaves_the_old_one_alone(seed):
    rng = random.Random(seed)
    for _ in range(100):
        old = {"field": random_json(rng)}
        new = {"field": mutated(rng, old["field"])}
        untouched = deepcopy(old)

        assert encode(changed(old, changes_between(old, new))) == encode(new)
        assert encode(old) == encode(untouched)
        assert changes_between(old, untouched) == []


def test_a_patch_holds_only_what_was_added_to_a_list():
    old = {"messages": [{"text": "a"}] * 100}

    assert changes_between(old, {"messages": [*old["messages"], 1]}) == [
        {"op": "add", "path": "/messages/-", "value": 1}
    ]


def test_a_list_whose_elements_have_all_moved_is_replaced_by_one_change():
    old, new = {"latest": list(range(20))}, {"latest": list(range(1, 21))}

    assert changes_between(old, new) == [
        {"op": "replace", "path": "/latest", "value": new["latest"]}
    ]


class Cart:
    def __init__(self):
        self.state = FoldedEntity(STREAM)
        self.events = []

    def commit(self, decision, now=START):
        self.state.begin(now, "tester")
        decision(self.state)
        self.state.snapshot_if_due()
        updates = pending_updates(self.state)
        self.events += self.state.confirm()
        return updates

    def accept(self, changes=(), effects=(), timers=None, request=REQUEST):
        outcome = Outcome(changes, None, effects, timers or {})
        return self.commit(lambda state: state.accept(request, outcome))


def timer(due):
    return {"due": format_time(after(due)), "command": "expire", "arguments": {}}


def test_a_timer_replaces_one_of_its_name_and_goes_with_its_command_even_if_that_is_refused():
    cart = Cart()
    [first] = cart.accept(timers={"t": timer("1h")}).timers
    timers = cart.accept(timers={"t": timer("2h")}).timers

    assert timers.pop(first) is None
    [(second, due)] = timers.items()
    assert due == after("2h")
    cart.state.begin(after("90m"), "tester")
    assert cart.state.due_timer("t", 1) is cart.state.due_timer("t", 2) is None

    def refuse(state):
        state.refuse(state.due_timer("t", 2), Refuse("no"))

    assert cart.commit(refuse, after("2h")).timers == {second: None}
    assert (cart.state.entity.refusals, len(cart.state.entity.timers)) == (1, 0)


def test_the_message_of_its_effects_stays_until_the_last_is_delivered():
    cart = Cart()
    message = effects_message(STREAM)
    assert cart.accept(effects=[{"publish": "a"}, {"publish": "b"}]).outbox == [message]
    first, second = cart.state.owed_effects()

    assert cart.commit(lambda state: state.entity.acknowledge(first)).timers == {}
    assert cart.commit(lambda state: state.entity.acknowledge(first)).timers == {}
    assert cart.commit(lambda state: state.entity.acknowledge(second)).timers == {message: None}


def test_a_paused_entity_has_no_timer_and_no_message_until_it_is_resumed():
    cart = Cart()
    running = cart.accept(effects=[{"publish": "a"}], timers={"t": timer("1h")})

    assert not any(cart.commit(lambda state: state.abandon_work("imported")).timers.values())
    assert all_updates(cart.state).outbox == cart.state.owed_effects() == []
    resumed = cart.commit(lambda state: state.entity.resume())
    assert (resumed.timers, resumed.outbox) == (running.timers, running.outbox)


def test_a_fold_from_any_snapshot_gives_the_same_state_and_knows_which_requests_it_lacks():
    cart = Cart()
    for number in range(250):
        cart.accept(
            [{"op": "add", "path": "/n", "value": number}],
            [{"publish": "a"}] * (number == 7),
            {f"t{number % 3}": timer("1h")},
            REQUEST._replace(id=f"r{number}"),
        )
    snapshots = [event.position for event in cart.events if event.type == "entity.snapshot"]

    assert len(snapshots) == 2
    for first in (1, *snapshots):
        folded = FoldedEntity(STREAM)
        folded.apply(cart.events[first - 1 :])
        assert entity_state_of(folded, "c/1") == entity_state_of(cart.state, "c/1")
        assert folded.entity.earlier_requests_since == (first if first > 1 else 0)
        assert bool(folded.entity.answer_to("r0")) == (first == 1)


def test_what_follows_an_erasure_holds_neither_the_key_nor_the_state():
    cart = Cart()
    cart.accept([{"op": "add", "path": "/email", "value": "a@example.com"}], timers={"t": timer(1)})

    updates = cart.commit(lambda state: state.erase("asked"))

    assert (updates.entity.is_listed, list(updates.timers.values())) == (False, [None])
    assert cart.state.erase("again") == cart.events[-1].position
    assert "example.com" not in cart.events[-1].data
    assert "c/1" not in cart.events[-1].data + STREAM


def test_conditions_compare_fields_and_paths_as_text():
    cart = Cart()
    cart.accept([{"op": "add", "path": "/owner", "value": {"age": 7, "vip": True}}])
    state = entity_state_of(cart.state, "c/1")

    assert meets(state, parse_conditions(["owner.age=7", "owner.vip=true"]))
    assert meets(state, parse_conditions({"owner.vip": True}))
    assert not meets(state, parse_conditions(["owner.name=null"]))
    with pytest.raises(InputError, match="equality"):
        parse_conditions(["owner.age>=7"])


def test_the_diagram_has_an_arrow_for_each_change_and_keeps_a_status_as_text():
    commands = {
        "pay": {"allowed_from": ["new"], "to": ['"paid"']},
        "note": {"allowed_from": [], "to": []},
    }

    lines = status_diagram(EntityType("Cart", 1, ["new", '"paid"'], commands), "new").splitlines()

    assert '    state "#34;paid#34;" as s1' in lines
    assert {"    s0 --> s1: pay", "    s1 --> s1: note", "    class s0 current"} <= set(lines)
