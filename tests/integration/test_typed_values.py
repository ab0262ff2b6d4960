"""A value reaches a parameter of its own annotation equal, or a task fails and names the part."""

import enum
import random
import re
from collections.abc import Sequence
from dataclasses import make_dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import PurePosixPath
from typing import Annotated, Any
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo

import pytest
from pydantic import (
    AfterValidator,
    AliasPath,
    BaseModel,
    ConfigDict,
    Field,
    PrivateAttr,
    computed_field,
    create_model,
)

from tests.harness.command_line import write
from tests.harness.simulation import seeds
from wakeline import Result, Workflow


class Colour(enum.Enum):
    RED = "red"
    ONE = 1


class Level(enum.IntEnum):
    LOW = 1


LEAVES = {
    int: [0, 1, -7, 2**70],
    float: [1.0, 0.1, -2.5e30, float("inf")],
    bool: [True, False],
    str: ["", "1", "true", "None", "red", "2030-01-02", "1.5", "a,b", "é😀"],
    bytes: [b"", b"abc", b"\xff\x00"],
    type(None): [None],
    Decimal: [Decimal("1.50"), Decimal("1e-30")],
    date: [date(2030, 1, 2)],
    datetime: [datetime(2030, 1, 2), datetime(2030, 1, 2, 3, 4, 5, 6, UTC)],
    time: [time(1, 2, 3), time(1, tzinfo=timezone(timedelta(seconds=30)))],
    timedelta: [timedelta(days=-1, microseconds=5)],
    UUID: [UUID(int=7)],
    PurePosixPath: [PurePosixPath("/a/b")],
    Colour: list(Colour),
    Level: list(Level),
}
FIELD_OPTIONS = [
    {},
    {},
    {"alias": "Alias"},
    {"validation_alias": "In"},
    {"serialization_alias": "Out"},
    {"exclude": True},
]


def random_type(rng, depth, hashable=False):
    """Return an annotation, and a function that makes values of it."""
    kinds = ["leaf", "union", "tuple", "frozenset"]
    kinds += [] if hashable else ["list", "set", "dict", "model", "model", "dataclass"]
    kind = rng.choice(kinds) if depth else "leaf"
    if kind == "leaf":
        leaf = rng.choice(list(LEAVES))
        return leaf, lambda: rng.choice(LEAVES[leaf])
    first, make_first = random_type(
        rng, depth - 1, hashable or kind in ("set", "frozenset", "dict")
    )
    second, make_second = random_type(rng, depth - 1, hashable)
    if kind == "union":
        return first | second if first is not second else first, lambda: rng.choice(
            [make_first, make_second]
        )()
    if kind == "tuple":
        return tuple[first, second], lambda: (make_first(), make_second())
    if kind == "dict":
        return dict[first, second], lambda: {make_first(): make_second() for _ in range(2)}
    if kind == "dataclass":
        record = make_dataclass("Record", [("a", first), ("b", second)])
        return record, lambda: record(make_first(), make_second())
    if kind == "model":
        field = Field(make_first(), **rng.choice(FIELD_OPTIONS))
        model = create_model("Model", a=(first, field), b=(second, ...))
        return model, lambda: model.model_construct(a=make_first(), b=make_second())
    container = {"list": list, "set": set, "frozenset": frozenset}[kind]
    return container[first], lambda: container(make_first() for _ in range(rng.randrange(3)))


def add_pair(flow, name, annotation, value, received):
    """Add a task that returns a value, and one that takes it."""

    def take(v):
        received[name] = v

    take.__annotations__ = {"v": annotation}
    flow.add(f"send-{name}", lambda: {"v": value})
    flow.add(f"take-{name}", take, needs=f"send-{name}")


def pass_on(client, annotation, value):
    """Return the value that arrives, or else the run's error."""
    flow = Workflow("flow")
    received = {}
    add_pair(flow, "it", annotation, value, received)
    return client.run(flow).state().error or received["it"]


def test_values_of_any_annotation_arrive_equal_or_fail_with_their_path(client):
    outcomes = {"equal": 0, "bad_result": 0, "bad_arguments": 0}
    for seed in seeds(8):
        rng = random.Random(seed)
        flow = Workflow("flow")
        sent = {}
        received = {}
        for number in range(25):
            annotation, make_value = random_type(rng, depth=rng.randrange(4))
            sent[number] = (annotation, make_value())
            add_pair(flow, number, *sent[number], received)
        tasks = client.run(flow).state().tasks
        for number, (annotation, value) in sent.items():
            error = tasks[f"send-{number}"].error or tasks[f"take-{number}"].error
            if error:
                assert re.search(r'"v[".]', error.message), (seed, annotation, value, error)
            else:
                assert received[number] == value, (seed, annotation)
            outcomes[error.code if error else "equal"] += 1
    assert outcomes["equal"] > 2 * (outcomes["bad_result"] + outcomes["bad_arguments"]), outcomes
    assert min(outcomes.values()) > 0, outcomes


class User(BaseModel):
    user_id: int = Field(0, validation_alias="userId")


class Aliased(BaseModel):
    model_config = ConfigDict(extra="forbid")

    out: int = Field(0, serialization_alias="Out")
    deep: int = Field(0, validation_alias=AliasPath("a", 0))
    users: list[User] = []

    @computed_field
    def double(self) -> int:
        return 2 * self.out


class Admin(User):
    powers: int = 1


class Cached(BaseModel):
    payload: Any = None
    _hits: int = PrivateAttr(0)


class Lenient(BaseModel):
    model_config = ConfigDict(use_enum_values=True)

    id: int | None = Field(None, alias="external_id")
    colour: Colour = Colour.RED
    tags: list[str] = ()
    _made: UUID = PrivateAttr(default_factory=uuid4)


class Hiding(BaseModel):
    key: str = Field("", exclude=True)


REPEATED_HOUR = datetime(2030, 11, 3, 1, 30, tzinfo=ZoneInfo("America/New_York"))


def cached(hits):
    value = Cached()
    value._hits = hits  # noqa: SLF001
    return value


def test_a_field_with_a_validation_alias_keeps_its_value_and_its_stored_key(client):
    assert pass_on(client, User, User(userId=7)).user_id == 7
    assert client.get("last").state().context == {"v": {"user_id": 7}}


def test_keys_that_a_model_writes_and_would_not_accept_are_read_back(client):
    value = Aliased(out=1, a=[2], users=[User(userId=3)])
    assert pass_on(client, list[Aliased] | None, [value]) == [value]


@pytest.mark.parametrize(
    ("annotation", "value", "path"),
    [
        (list[str | date], ["x", date(2030, 1, 2)], "v.1"),
        (dict[int | str, int], {1: 1}, "v.1"),
        (User, Admin(), "v"),
        (Cached, cached(3), "v._hits"),
    ],
)
def test_a_value_that_would_arrive_changed_fails_the_task_that_returns_it(
    client, annotation, value, path
):
    error = pass_on(client, annotation, value)
    assert error.code == "bad_result"
    assert f'task "take-it" changed: "{path}"' in error.message


@pytest.mark.parametrize(
    ("annotation", "value", "arrives"),
    [
        (date, "2030-01-02", date(2030, 1, 2)),
        (User, {"userId": 7}, User(userId=7)),
        (Sequence[int], (1, 2), [1, 2]),
        (Annotated[str, AfterValidator(str.upper)], "a", "A"),
        (dict[str, Any], {"on": date(2030, 1, 2)}, {"on": "2030-01-02"}),
        (Cached, Cached(payload=(1,)), Cached(payload=[1])),
    ],
)
def test_a_conversion_that_the_annotation_asks_for_is_no_change(client, annotation, value, arrives):
    assert pass_on(client, annotation, value) == arrives


def test_what_pydantic_itself_would_normalise_is_no_change(client):
    assert dict(pass_on(client, Lenient, Lenient())) == {"id": None, "colour": "red", "tags": []}
    assert pass_on(client, datetime, REPEATED_HOUR).timestamp() == REPEATED_HOUR.timestamp()


def test_a_key_that_a_model_neither_writes_nor_reads_is_still_ignored(client):
    assert pass_on(client, Lenient, {"id": "internal"}).id is None


def test_an_alias_is_read_back_in_a_union_of_models(client):
    assert pass_on(client, User | Hiding, User(userId=7)) == User(userId=7)


def test_a_field_that_would_be_dropped_is_named_and_not_shown(client):
    flow = Workflow("flow")

    @flow.task
    def send() -> dict[str, Hiding | None]:
        return {"v": Hiding(key="hunter2")}

    @flow.task(needs=send)
    def take(v: Hiding): ...

    message = client.run(flow).state().error.message
    assert '"v.key"' in message
    assert "hunter2" not in message


def test_a_task_may_read_a_narrower_type_than_its_dependency_declares(client):
    flow = Workflow("flow", output="take")

    @flow.task
    def send() -> dict[str, Admin]:
        return {"v": Admin(userId=7)}

    @flow.task(needs=send)
    def take(v: User):
        return v.user_id

    assert client.run(flow).state().output == 7


def test_a_parameter_of_a_task_that_does_not_follow_is_no_reader(client):
    def elsewhere(v: str | date = ""):
        return {"v": date(2030, 1, 2)}

    flow = Workflow("flow")
    flow.add("one", elsewhere)
    flow.add("another", elsewhere)
    assert client.run(flow).state().status == "completed"


def by_args_from(v: Result[str | date]): ...
def by_element(item: str | date): ...
def by_map(send: list[str | date]): ...
def by_kept_map(send: list[Result[str | date]]): ...
def by_key(v: str | date): ...
def by_compensation(result: str | date): ...


def child_workflow():
    child = Workflow("child")
    child.add("take", by_key)
    return child


DAY = date(2030, 1, 2)


@pytest.mark.parametrize(
    ("value", "sender", "reader", "options"),
    [
        (DAY, {}, by_args_from, {"args_from": {"v": "send"}}),
        ({"days": [DAY]}, {}, by_element, {"for_each": "days"}),
        (DAY, {"for_each": "list"}, by_map, {}),
        (DAY, {"for_each": "list", "failures": "keep"}, by_kept_map, {}),
        ({"v": DAY}, {}, None, {"workflow": child_workflow()}),
        (DAY, {"compensate": by_compensation}, None, {}),
    ],
)
def test_every_way_of_reading_a_result_is_checked(client, value, sender, reader, options):
    flow = Workflow("flow")
    flow.add("send", lambda: value, **sender)
    flow.add("take", reader, needs="send", **options)
    tasks = client.run(flow, {"list": [1]}).state().tasks
    assert tasks.get("send[0]", tasks["send"]).error.code == "bad_result"


def test_a_list_of_results_reads_a_map_that_keeps_its_failures(client):
    flow = Workflow("flow")
    flow.add("each", lambda item: date(2030, 1, item), for_each="days", failures="keep")

    @flow.task(needs="each")
    def take(each: list[Result[date]]):
        return [one.value.day if one.ok else one.error.code for one in each]

    @flow.task(needs="each", for_each="each")
    def again(item: Result[date]):
        return item.value.day if item.ok else item.error.code

    tasks = client.run(flow, {"days": [2, 99]}).state().tasks
    assert tasks["take"].result == tasks["again"].result == [2, "ValueError"]


def test_an_annotation_that_cannot_be_resolved_is_a_warning_that_names_the_parameter(cli, client):
    write(
        "flow.py",
        """
        from __future__ import annotations
        from datetime import date
        from typing import TYPE_CHECKING
        import wakeline
        if TYPE_CHECKING:
            from decimal import Decimal
        flow = wakeline.Workflow("flow", output="pay")

        @flow.task
        def pay(price: Decimal, due: date):
            return [price, due.year]
        """,
    )
    assert 'flow.py:9: task "pay" has the parameter "price"' in cli("validate", "flow.py").stderr
    assert '"Decimal"' in cli.json("validate", "flow.py")["warnings"][0]
    cli("start", "flow.py", "--input", '{"price": "1.50", "due": "2030-01-02"}')
    assert "price" in cli("worker", "flow.py", "--until-idle").stderr
    assert client.get("last").state().output == ["1.50", 2030]
