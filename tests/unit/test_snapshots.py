"""Snapshots of items, sources and packages: a fold that begins at one goes on as the whole does."""

import random
from datetime import timedelta

import pytest

from tests.harness.simulation import seeds
from tests.unit.drivers import START, Items, after, types_of
from wakeline.domain import snapshots
from wakeline.domain.errors import HistoryError
from wakeline.domain.items import reactions
from wakeline.domain.items.reactions import Reaction, RecentReactions
from wakeline.domain.items.state import ItemsState
from wakeline.domain.packages.package import PackageVersion
from wakeline.domain.packages.state import PackagesState
from wakeline.domain.sources.state import SourcesState, next_starts
from wakeline.projections.audit.erasure import blanked, is_blanked
from wakeline.projections.audit.verification import StreamVerifier
from wakeline.projections.package_state import package_state_of
from wakeline.projections.source_state import source_state_of
from wakeline.projections.stream_updates import all_updates

MANUAL = {"workflow": "flow", "trigger": {"type": "manual"}, "max_active": 2}
RUN_ROW = {"id": "a" * 24, "workflow": "flow", "status": "failed", "key": "", "input": {}}


def restored(state):
    """Take a snapshot, and return the state of a fold that begins at it."""
    assert state.take_snapshot()
    copy = type(state)()
    copy.apply(state.pending[-1:])
    type(state)().apply(state.pending)  # The whole fold agrees with it too.
    return copy


def verified(stream, events):
    verifier = StreamVerifier(stream, None)
    for event in events:
        verifier.check_link(event)
        verifier.accept(event)
    return verifier.result()


def random_change(items, rng):
    statement = rng.choice(
        [
            'create title="t" due=2030-01-02 tags=["x"]',
            'create title="urgent" priority=1',
            'create title="denied"',
            "update where priority = 1 set priority=2",
            'update where status = "backlog" and priority = 3 set status="done"',
            'delete where status = "done"',
        ]
    )
    items.now += timedelta(seconds=rng.choice([0, 1, 4000]))
    items.do(statement)
    items.gate().tick()
    items.gate().react_to_run(RUN_ROW, RUN_ROW, rng.randrange(5), depth=0)
    if effects := sorted(items.state.ledger.effects):
        items.state.ledger.claim_effect(effects[0])
        if rng.random() < 0.5:
            items.state.ledger.finish_effect(effects[0], run=None, error=None)


@pytest.mark.parametrize("seed", seeds(3))
def test_items_go_on_from_a_snapshot_with_the_same_events_as_without_it(seed):
    triggers = (
        'before create where new.title = "denied" deny "no"',
        'after create where new.priority = 1 start("flow")',
        'after update run where new.status = "failed" create title="look"',
        'every 1hour update where title = "look" set points=1',
    )
    whole, later = Items(*triggers), Items(*triggers)
    rng = random.Random(seed)
    for _ in range(25):
        random_change(whole, rng)
    later.state, later.now = restored(whole.state), whole.now
    whole.state.confirm()
    for items in (whole, later):
        rng = random.Random(seed)
        for _ in range(25):
            random_change(items, rng)
        items.state.take_snapshot()
    assert later.events == whole.events
    assert later.select() == whole.select()


def test_the_id_of_a_deleted_item_is_still_taken_after_a_snapshot():
    items = Items()
    item = items.add("gone")
    items.do("delete where priority > 0")
    assert restored(items.state).item(item).status == "deleted"


@pytest.fixture
def sources():
    state = SourcesState()
    state.begin(START, "tester")
    state["off"].define(MANUAL | {"enabled": False}, None)
    state["never defined"]
    source = state["inbox"]
    source.define(MANUAL, "file")
    for run in ("started", "first", "second"):
        source.queue(run, {"source_id": run, "body": f"secret of {run}"}, 1, cursor=run)
    source.acknowledge_start("started", refusal=None)
    source.skip("huge", "it is too large.")
    return state


def test_sources_owe_the_same_starts_after_a_snapshot(sources):
    copy = restored(sources)
    assert list(copy.by_name) == ["off", "inbox"]
    for name, source in copy.by_name.items():
        assert source_state_of(source, None) == source_state_of(sources[name], None)
        for field in ("since", "epoch", "cursor", "active", "skipped", "origin"):
            assert getattr(source, field) == getattr(sources[name], field)
    starts = [
        [vars(one) for one in next_starts(state["inbox"], [], 9)] for state in (copy, sources)
    ]
    assert starts[0] == starts[1] != []
    assert (copy.required_format(), all_updates(copy).snapshot) == (2, sources.position)


def test_packages_stand_as_they_did_after_a_snapshot():
    state = PackagesState()
    state.begin(START, "tester")
    state.report_folder("here", {"a": PackageVersion("1", "d", {"graphs": ["g"]})}, {"b": "broken"})
    state.begin(after("1h"), "tester")
    copy = restored(state)
    for name in "ab":
        assert package_state_of(copy[name]) == package_state_of(state[name])


def test_a_snapshot_that_disagrees_with_the_events_before_it_is_damage(sources):
    sources.take_snapshot()
    *earlier, snapshot = sources.pending
    forged = snapshot._replace(data=snapshot.data.replace("secret of first", "other"))
    with pytest.raises(HistoryError, match="snapshot"):
        SourcesState().apply([*earlier, forged])


def test_a_snapshot_is_due_after_so_many_events_but_no_sooner_than_it_would_pay(monkeypatch):
    monkeypatch.setattr(snapshots, "MIN_EVENTS_PER_SNAPSHOT", 10)
    items = Items()
    for _ in range(70):
        items.add("more")
        items.do("update where points is empty set points=1")
        items.state.snapshot_if_due()
    positions = [event.position for event in items.events if event.type == "items.snapshot"]
    assert positions == [12, 23, 44, 85]


def test_large_events_earn_a_snapshot_sooner(sources):
    sources.confirm()
    for number in range(9):
        assert not sources.is_snapshot_due
        sources["inbox"].queue(f"run{number}", {"body": "x" * 1_000_000}, 0, None)
        sources["inbox"].acknowledge_start(f"run{number}", refusal=None)
        sources.confirm()
    sources.snapshot_if_due()
    assert types_of(sources.confirm()) == ["sources.snapshot"]
    assert not sources.is_snapshot_due


def test_a_state_that_is_too_large_for_one_event_gets_no_snapshot(sources, monkeypatch):
    monkeypatch.setattr(snapshots, "MAX_COMBINED_BYTES", 100)
    monkeypatch.setattr(snapshots, "MIN_EVENTS_PER_SNAPSHOT", 1)
    assert sources.is_snapshot_due
    assert not sources.take_snapshot()
    assert (sources.snapshot_position, sources.is_snapshot_due) == (0, False)


def test_an_undone_snapshot_leaves_no_trace():
    state = ItemsState()
    items = Items()
    items.add("one")
    state.apply(items.events)
    state.begin(START, "tester")
    state.take_snapshot()
    state.undo()
    assert (state.snapshot_position, state.head) == (0, items.state.head)


def test_old_reactions_are_forgotten_and_the_state_knows_which_events_that_may_concern(monkeypatch):
    monkeypatch.setattr(reactions, "MIN_REACTIONS", 2)
    recent = RecentReactions()
    for number, time in enumerate(["0s", "1s", "2s", "1h"], 1):
        assert len(recent) == number - 1  # None is old enough yet.
        recent = recent.added(Reaction("run", number, 10 * number, after(time)))
    recent = RecentReactions.from_json(recent.to_json())
    assert [("run", number) in recent for number in (1, 2, 3, 4)] == [False, False, True, True]
    assert recent.may_have_forgotten(after("1s"), checked_until=19)
    assert not recent.may_have_forgotten(after("1s"), checked_until=20)
    assert not recent.may_have_forgotten(after("10m"), checked_until=0)


def blank_first(events):
    return [blanked(event) if "secret of first" in event.data else event for event in events]


def test_blanked_events_verify_as_erased_once_a_whole_snapshot_follows(sources):
    sources.take_snapshot()
    sources["inbox"].acknowledge_start("first", refusal=None)
    unconfirmed = verified("sources", blank_first(sources.pending))
    assert (unconfirmed.ok, "blanked" in unconfirmed.problem) == (False, True)

    sources.take_snapshot()
    events = blank_first(sources.pending)
    result = verified("sources", events)
    assert (result.ok, result.removed, result.note) == (True, "erased", "2 events erased")
    assert result.head == sources.head
    assert not SourcesState().skip_to(next(one for one in events if "snapshot" in one.type))


def test_an_event_that_claims_to_be_erased_but_holds_an_input_is_damage(sources):
    queued = next(event for event in sources.pending if event.type == "source.queued")
    forged = blanked(queued)._replace(data=blanked(queued).data.replace("{}", '{"a":1}'))
    broken = queued._replace(data='[,"erased":true}')
    assert [is_blanked(one) for one in (blanked(queued), forged, broken)] == [True, False, False]
    with pytest.raises(HistoryError, match="hash"):
        verified("sources", [forged if event is queued else event for event in sources.pending])
