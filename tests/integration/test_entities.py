"""Entities' commands, effects and timers, on a real store."""

import asyncio
import io
from datetime import datetime, timedelta
from enum import Enum
from typing import Literal

import pytest
from cryptography.fernet import Fernet
from pydantic import BaseModel, SecretStr, model_validator

import wakeline
from tests.harness.entities import Counter, count_up, types_of
from wakeline import DefinitionError, InputError, Refuse
from wakeline.adapters.bodies.functions import failure_of
from wakeline.application.commands.entities import EntityCommands
from wakeline.domain.entities.entity import StoredEntity


@pytest.fixture
def counter(harness):
    yield harness.client.entity(Counter, "a/1")
    assert all(verdict.ok for verdict in harness.client.verify())


def test_one_event_records_a_command_its_arguments_its_reply_and_what_it_changed(counter):
    assert counter.state() == Counter()
    assert [counter.call(Counter.add, 2), counter.call(Counter.add, amount=3)] == [2, 5]

    first, second = counter.history()
    assert second.data == {
        "key": "a/1",
        "command": "add",
        "arguments": {"amount": 3},
        "reply": 5,
        "changes": [{"op": "replace", "path": "/count", "value": 5}],
    }
    assert [counter.state(at=at).count for at in (1, first.time, 2)] == [2, 2, 5]
    assert counter.state().key == "a/1"


class Faulty(wakeline.Entity):
    status: Literal["new", "done"] = "new"
    items: list[int] = []  # noqa: RUF012
    due: str | datetime = ""
    _memo: int = 0

    @wakeline.command
    def fail(self, how: str) -> int:
        self.items.append(1)
        self.publish("failing")
        match how:
            case "refuse":
                raise Refuse("no", "not today")
            case "raise":
                raise KeyError("lost")
            case "exit":
                raise SystemExit
            case "invalid":
                self.status = "other"
            case "unstorable":
                self.items.append(object())
            case "bad effect":
                self.send(7, Counter.add)
            case "lossy":
                self.due = datetime(2030, 1, 1)
            case "private":
                self._memo = 1
            case "no timer":
                self.after("1h")
            case "reply":
                return "one"
        return 1

    @wakeline.command(allowed_from="done")
    def finished(self) -> None: ...


@pytest.mark.filterwarnings("ignore:Pydantic serializer warnings")
@pytest.mark.parametrize(
    ("how", "code", "message"),
    [
        ("refuse", "no", "not today"),
        ("raise", "KeyError", "Faulty.fail raised it: 'lost'"),
        ("exit", "SystemExit", "raised"),
        ("invalid", "invalid_state", "state.status"),
        ("unstorable", "invalid_state", "cannot be stored"),
        ("bad effect", "InputError", "key is text"),
        ("lossy", "invalid_state", "due. would arrive as str"),
        ("private", "invalid_state", "state._memo"),
        ("no timer", "InputError", "sets no timer"),
        ("reply", "bad_result", "reply"),
    ],
)
def test_a_command_that_goes_wrong_changes_nothing(client, stored_keys, how, code, message):
    entity = client.entity(Faulty, "k")
    with pytest.raises(wakeline.RefusedError, match=message) as refusal:
        entity.call(Faulty.fail, how)

    assert refusal.value.code == code
    assert (entity.state().items, entity.history()) == ([], [])
    assert not [key for key in stored_keys() if ":run:" in key]


def test_a_wrong_status_and_a_wrong_call_are_refused_with_their_causes(client):
    entity = client.entity(Faulty, "k")
    with pytest.raises(Refuse, match="wrong_status: it is new, and finished is allowed only from"):
        entity.call(Faulty.finished)
    for call, message in [
        (lambda: entity.call(Faulty.fail, 1), '"how" is 1'),
        (lambda: entity.call(Faulty.fail), "it needs how"),
        (lambda: entity.call(Counter.add), "no command of Faulty"),
        (lambda: entity.call("fail"), "@command"),
        (lambda: client.entity(Counter, "k").call(Counter.reset), "@command"),
        (lambda: client.entity(Counter, ""), "printable text"),
        (lambda: client.entity(Counter(), "k"), "subclass"),
        (lambda: client.entities(Faulty, where={"staus": 1}), 'Did you mean "status"'),
        (lambda: entity.state(at=5), "no position 5"),
        (lambda: Counter().add_later("1h"), "in a command"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("key: str = ''", '"key"'),
        ("start: int = 0", '"start"'),
        ("copy: int = 0", '"copy"'),
        ("@command\n def send(self): ...", '"send"'),
        ("@command('open')\n def go(self): ...", "allowed_from"),
        ("@command\n def go(self, *values): ...", "stored by name"),
        ("owner: str", "needs a default"),
        ("@command\n async def go(self): ...", "plain sync method"),
        ("@command(allowed_from='a')\n def go(self): ...", 'needs a field "status"'),
        (
            "status: Literal['open'] = 'open'\n @command(allowed_from='opne')\n def go(self): ...",
            'Did you mean "open"',
        ),
    ],
)
def test_a_class_that_cannot_be_an_entity_is_an_error_at_load(body, message):
    names = {"Entity": wakeline.Entity, "command": wakeline.command, "Literal": Literal}
    with pytest.raises(DefinitionError, match=message):
        exec(f"class Bad(Entity):\n {body}", names)


def test_a_keyed_repeat_gives_the_first_reply_for_a_day_even_past_snapshots(harness, counter):
    keyed = counter.options(key="request")
    assert [keyed.call(Counter.add, 5), keyed.call(Counter.add, 5)] == [5, 5]
    with pytest.raises(Refuse, match="key_taken"):
        keyed.call(Counter.add, 6)
    harness.skip("25h")

    assert keyed.call(Counter.add, 5) == 10


def test_another_process_knows_a_key_from_before_the_latest_snapshot_and_after_a_rebuild(client):
    client.entity(Counter, "k").options(key="first").call(Counter.add)
    count_up(client, "k", 250)
    for _ in range(2):
        with wakeline.connect() as other:
            assert other.entity(Counter, "k").options(key="first").call(Counter.add) == 1
            assert [one.state["count"] for one in other.entities(Counter)] == [251]
        client.rebuild()


@pytest.mark.anyio
async def test_concurrent_commands_take_effect_one_at_a_time_and_repeats_once():
    async with wakeline.connect_async() as one, wakeline.connect_async() as other:
        calls = [
            client.entity(Counter, "k").options(key=f"r{number}").call(Counter.add)
            for number in range(300)
            for client in (one, other, one)
        ]
        replies = await asyncio.gather(*calls)

        assert replies[0::3] == replies[1::3] == replies[2::3]
        assert sorted(replies[0::3]) == list(range(1, 301))
        assert (await other.entity(Counter, "k").state()).count == 300


def test_old_and_new_code_work_side_by_side_and_neither_rewrites_the_past(client):
    class Newer(wakeline.Entity, name="Counter"):
        count: int = 0
        largest: int = -1

        @wakeline.command
        def add(self, amount: int) -> None:
            self.count += 10 * amount
            self.largest = max(self.largest, amount)

    old, new = count_up(client, "k", 1), client.entity(Newer, "k")
    assert new.state().largest == -1
    new.call(Newer.add, 2)
    old.call(Counter.add)

    assert (new.state(), new.state(at=1).count) == (Newer(count=22, largest=2), 1)


def test_fields_that_old_code_does_not_know_follow_the_records_that_it_moves(client):
    class Item(BaseModel):
        name: str

    class PricedItem(Item):
        price: int = 0

    class Old(wakeline.Entity, name="Cart"):
        items: list[Item] = []  # noqa: RUF012

        @wakeline.command
        def rearrange(self) -> None:
            self.items.reverse()
            self.items.pop()
            self.items[0].name = "renamed"
            self.items[1] = Item(name="new")

    class New(wakeline.Entity, name="Cart"):
        items: list[PricedItem] = []  # noqa: RUF012

        @wakeline.command
        def fill(self) -> None:
            self.items = [PricedItem(name=f"n{price}", price=price) for price in (1, 2, 3, 4)]

    client.entity(New, "k").call(New.fill)
    client.entity(Old, "k").call(Old.rearrange)

    items = client.entity(New, "k").state().items
    assert [(item.name, item.price) for item in items] == [("renamed", 4), ("new", 0), ("n2", 2)]


def test_the_old_name_of_a_field_does_not_undo_what_is_written_under_its_new_one(client):
    class Renamed(wakeline.Entity, name="Counter"):
        total: int = 0

        @model_validator(mode="before")
        @classmethod
        def read_old_name(cls, fields):
            return {**fields, "total": fields["count"]} if "count" in fields else fields

        @wakeline.command
        def add(self) -> int:
            self.total += 1
            return self.total

    count_up(client, "k", 2)

    assert [client.entity(Renamed, "k").call(Renamed.add) for _ in range(3)] == [3, 4, 5]


def test_the_order_of_a_set_is_no_change_and_makes_no_other_request(client):
    class Tagged(wakeline.Entity):
        tags: set[int] = set()  # noqa: RUF012

        @wakeline.command
        def tag(self, tags: set[int]) -> None:
            self.tags = tags

    # These two fall in one slot of a small set, so that their order is that of their arrival.
    one_way, other_way = set([0, 8]), set([8, 0])  # noqa: C405
    entity = client.entity(Tagged, "k")
    entity.options(key="request").call(Tagged.tag, one_way)
    entity.options(key="request").call(Tagged.tag, other_way)
    entity.call(Tagged.tag, other_way)

    assert list(one_way) != list(other_way)
    assert ["changes" in event.data for event in entity.history()] == [True, False]


def test_a_subclass_is_a_type_of_its_own_with_typed_values_and_an_enum(harness):
    class Phase(Enum):
        OPEN = "open"
        SHUT = "shut"

    class Line(BaseModel):
        at: datetime
        tags: set[str]

    class Log(wakeline.Entity):
        status: Phase = Phase.OPEN
        lines: list[Line] = []  # noqa: RUF012

        @wakeline.command(allowed_from=Phase.OPEN)
        def write(self, tags: set[str]) -> Line:
            self.lines.append(Line(at=self.now, tags=tags))
            self.status = Phase.SHUT
            return self.lines[-1]

        @wakeline.command
        def copy_to(self, key: str) -> None:
            self.send(key, Diary.write, {self.key})

    class Diary(Log): ...

    log = harness.client.entity(Log, "k")
    line = log.call(Log.write, {"a", "b"})
    log.call(Log.copy_to, "k")
    harness.skip(0)

    assert line == Line(at=log.history()[0].time, tags={"a", "b"})
    assert harness.client.entity(Diary, "k").state().lines[0].tags == {"k"}
    with pytest.raises(Refuse, match="it is shut"):
        log.call(Log.write, set())
    assert len(harness.client.entities(Log, where={"status": Phase.SHUT})) == 1


def test_secrets_are_sealed_in_arguments_and_state_and_reach_commands_whole(monkeypatch):
    monkeypatch.setenv("WAKELINE_SECRET_KEY", Fernet.generate_key().decode())

    class Login(wakeline.Entity):
        password: SecretStr | None = None

        @wakeline.command
        def choose(self, password: SecretStr) -> None:
            self.password = password

        @wakeline.command
        def length(self) -> int:
            return len(self.password.get_secret_value())

    with wakeline.connect() as client:
        login = client.entity(Login, "k")
        login.call(Login.choose, "hunter2")
        assert {login.call(Login.length) for _ in range(120)} == {7}
        assert "changes" not in login.history()[1].data
    with wakeline.connect() as client:
        assert client.entity(Login, "k").call(Login.length) == 7
        client.export(export := io.StringIO())
    assert "hunter2" not in export.getvalue()


def test_effects_happen_once_and_a_start_waits_for_its_workflow(harness, counter):
    harness.serve(wakeline.job(name="heard", on="counted")(lambda count: count))
    counter.call(Counter.add, 4)
    counter.call(Counter.announce, "late")
    harness.skip("1m")
    assert [run.workflow for run in harness.client.runs()] == ["heard"]

    harness.serve(wakeline.job(name="late")(lambda count: count))
    harness.skip("1h")

    assert [harness.client.get(run.id).result() for run in harness.client.runs()] == [4, 4]
    assert harness.client.entities(Counter)[0].owed == 0


def test_sent_commands_arrive_in_order_and_a_refused_one_can_be_found(harness, counter):
    counter.call(Counter.pass_on, "b", [1, -5, 2, 3])
    harness.skip(0)

    other = harness.client.entity(Counter, "b")
    assert [event.data.get("reply") for event in other.history()] == [1, None, 3, 6]
    [found] = harness.client.entities(Counter, refused=True)
    refusal = other.history()[found.last_refusal - 1]
    assert (found.key, refusal.type, refusal.data["code"]) == (
        "b",
        "entity.refused",
        "invalid_state",
    )
    assert refusal.data["sender"] == {"entity": counter.history()[0].run, "position": 1}


def test_effects_that_are_delivered_again_a_month_later_change_nothing(harness, monkeypatch):
    harness.serve(wakeline.job(name="heard", on="counted")(lambda count: count))
    sender, receiver = (harness.client.entity(Counter, key) for key in "ab")
    with monkeypatch.context() as patch:
        patch.setattr(StoredEntity, "acknowledge", lambda *_, **__: None)
        sender.call(Counter.pass_on, "b", [1000])
        sender.call(Counter.announce, "heard")
        harness.skip("30d")
        # These push the first request out of the index, and out of memory.
        monkeypatch.setattr("wakeline.domain.entities.entity._EVENTS_PER_GENERATION", 1)
        monkeypatch.setattr("wakeline.domain.published.topic.LOOK_BACK", timedelta())
        for number in range(250):
            receiver.options(key=f"r{number}").call(Counter.add)
        harness.client.publish("counted", {"count": -1}, key="other")
    harness.skip("1h")

    assert types_of(sender).count("delivered") == 3
    assert receiver.state().count == 1250
    assert len(harness.client.runs()) == 3


def test_timers_fire_at_their_times_and_a_name_replaces_one(harness, counter):
    counter.call(Counter.add_later, "1h", 1)
    counter.call(Counter.add_later, "1h", 10)
    counter.call(Counter.add_later, "2h", 100, name="once")
    counter.call(Counter.add_later, "3h", 1000, name="once")

    harness.skip("150m")
    assert counter.state().count == 11
    harness.skip("1d")

    assert counter.state().count == 1011
    first, *_, last = counter.history()
    assert round((last.time - first.time).total_seconds() / 60) == 180


def test_entities_are_listed_by_key_and_found_by_their_fields_at_any_time(client):
    for key in ("b", "é", "a"):
        count_up(client, key, 1)
    time = count_up(client, "b", 1).history()[0].time

    def keys(**options):
        return [one.key for one in client.entities("Counter", **options)]

    assert (keys(), keys(limit=2)) == (["a", "b", "é"], ["a", "b"])
    assert (keys(where={"count": 1}), keys(where={"count": 1}, at=time)) == (["a", "é"], ["b"])


@wakeline.durable
async def adding(ctx, amount: int) -> int:
    return await ctx.entity(Counter, "a/1").call(Counter.add, amount)


def test_a_call_from_a_durable_function_is_a_step_sync_or_async(harness, counter):
    @wakeline.durable
    def careful(ctx):
        handle = ctx.entity(Counter, "a/1")
        try:
            handle.call(Counter.add, -100)
        except Refuse as refusal:
            ctx.sleep("1d")
            return [refusal.code, handle.call(Counter.add)]

    run = adding.start(2)

    assert [run.result(), careful.start().result()] == [2, ["invalid_state", 3]]
    assert run.state().tasks["Counter.add[0]"].result == 2
    assert counter.history()[0].data["sender"]["run"] == run.id
    assert types_of(counter) == ["commanded", "refused", "commanded"]


@pytest.mark.parametrize("is_refused", [False, True])
def test_a_step_that_is_attempted_again_a_month_later_gets_its_first_answer(
    harness, counter, monkeypatch, is_refused
):
    call = EntityCommands.call_as_worker

    async def call_and_go_away(*arguments):
        monkeypatch.setattr(EntityCommands, "call_as_worker", call)
        try:
            await call(*arguments)
        finally:
            raise failure_of(wakeline.Requeue("30d"))

    monkeypatch.setattr(EntityCommands, "call_as_worker", call_and_go_away)
    monkeypatch.setattr("wakeline.domain.entities.entity._EVENTS_PER_GENERATION", 1)
    run = adding.start(-5 if is_refused else 5)
    harness.skip("29d")
    for number in range(250):
        counter.options(key=f"r{number}").call(Counter.add)

    state = harness.finish(run)

    assert state.tasks["Counter.add[0]"].attempts == 2
    assert (state.output, counter.state().count) == ((None, 250) if is_refused else (5, 255))


def test_a_retry_and_a_resume_ask_again_for_what_was_refused(harness, counter):
    @wakeline.durable(on_error="pause")
    async def pausing(ctx):
        return await ctx.entity(Counter, "a/1").call(Counter.add)

    counter.call(Counter.switch, False)
    failed, paused = adding.start(10), pausing.start()
    assert harness.finish(failed).error.code == "wrong_status"
    counter.call(Counter.switch, True)

    assert failed.retry().result() == 10
    paused.resume(retry=True)
    assert paused.result() == 11
