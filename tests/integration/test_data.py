"""Results, contexts and arguments."""

import json
from dataclasses import dataclass
from datetime import date
from functools import partial

import pytest
from pydantic import BaseModel

from wakeline import Context, InputError, Result, Retry, TaskError, Workflow, always, any_of


class Order(BaseModel):
    sku: str
    due: date


@dataclass
class Point:
    x: int


def one_task(client, body, run_input=None, **options):
    flow = Workflow("flow")
    flow.add("t", body, **options)
    return client.run(flow, run_input).state().tasks["t"]


def test_json_comes_back_exactly_as_it_went_in(client):
    value = {"z": [], "a": {}, "big": 2**80, "f": [1.0, 1e-7, 0.1 + 0.2, -0.0, 1e22], "no": None}
    value |= {"text": 'é\0"\\\n\u2028😀', "_type_": "decimal_str", "nested": {"_data_": [[True]]}}
    flow = Workflow("flow")
    flow.add("t", lambda ctx: [dict(ctx)])
    state = client.run(flow, value).state()
    assert json.dumps(state.input) == json.dumps(state.tasks["t"].result[0]) == json.dumps(value)


def test_models_dataclasses_dates_and_sets_become_json(client):
    task = one_task(client, lambda: [Order(sku="A", due=date(2030, 1, 2)), Point(1), {3}, {1: 2}])
    assert task.result == [{"sku": "A", "due": "2030-01-02"}, {"x": 1}, [3], {"1": 2}]


def cyclic():
    members = []
    members.append(members)
    return members


@pytest.mark.parametrize(
    "body",
    [
        object,
        cyclic,
        lambda: float("nan"),
        lambda: "\ud800",
        lambda: iter(int, 1),
        lambda: "x" * 5000000,
    ],
)
def test_a_result_that_cannot_be_stored_fails_only_its_task(client, body):
    flow = Workflow("flow")
    flow.add("bad", body)
    flow.add("other", lambda: 1)
    run = client.run(flow)
    assert run.state().tasks["bad"].error.code == "bad_result"
    assert run.state().tasks["other"].result == 1
    assert run.history()[-1].type == "run.failed"


@pytest.mark.parametrize("value", [[1], "text", {"a": float("inf")}, {"a": "x" * 5000000}])
def test_a_bad_input_is_refused_and_nothing_is_stored(client, stored_keys, value):
    flow = Workflow("flow")
    flow.add("t")
    with pytest.raises(InputError, match="the input"):
        client.start(flow, value)
    assert stored_keys() == []


def test_parameters_are_filled_from_with_before_the_context_and_validated(client):
    def body(order: Order, currency: str, count: int, /, note="none"):
        return [order.due.year, currency, count, note]

    context = {"order": {"sku": "A", "due": "2030-01-02"}, "currency": "USD", "count": 2}
    task = one_task(client, body, context, with_={"currency": "EUR"})
    assert task.result == [2030, "EUR", 2, "none"]


def test_keyword_parameters_get_the_whole_context(client):
    task = one_task(client, lambda a, **rest: [a, rest], {"a": 1, "b": 2}, with_={"c": 3})
    assert task.result == [1, {"b": 2, "c": 3}]


@pytest.mark.parametrize(
    ("context", "says"), [({"cont": 1}, 'Did you mean "cont"?'), ({"count": "x"}, "valid integer")]
)
def test_a_missing_or_invalid_argument_fails_without_a_retry(client, context, says):
    def body(count: int):
        return count

    task = one_task(client, body, context, retry=3)
    assert (task.error.code, task.attempts) == ("bad_arguments", 1)
    assert says in task.error.message


def test_annotations_in_quotes_work_even_beside_one_that_cannot_be_resolved(client):
    def body(ctx: "Context", order: "Order", other: "Unknown" = 1):  # noqa: F821
        return [ctx.task, order.due.day, other]

    task = one_task(client, body, {"order": {"sku": "A", "due": "2030-01-02"}})
    assert task.result == ["t", 2, 1]


def test_any_callable_can_be_a_body(client):
    class Adder:
        async def __call__(self, n: int):
            return n + 1

        def twice(self, n: int):
            return n * 2

    async def power(base, n):
        return base**n

    flow = Workflow("flow")
    flow.add("object", Adder())
    flow.add("method", Adder().twice)
    flow.add("partial", partial(power, 2))
    flow.add("wrapper", lambda n: power(3, n))
    assert [task.result for task in client.run(flow, {"n": 3}).state().tasks.values()] == [
        4,
        6,
        8,
        27,
    ]


def test_a_body_that_changes_what_it_was_given_changes_nothing_for_others(client):
    seen = []

    def meddle(items, fixed, ctx: Context):
        seen.append([list(items), list(fixed), list(ctx.results["a"].value["items"])])
        for changed in (items, fixed, ctx["items"], ctx.results["a"].value["items"]):
            changed.append("meddled")
        raise TaskError("again")

    flow = Workflow("flow")
    flow.add("a", lambda: {"items": [1]})
    flow.add("b", meddle, needs="a", with_={"fixed": [2]}, retry=Retry(attempts=2, delay=0))
    assert client.run(flow).state().context == {"items": [1]}
    assert seen == [[[1], [2], [1]]] * 2


def test_args_from_passes_whole_results(client):
    flow = Workflow("flow")
    flow.add("good", lambda: {"sku": "A", "due": "2030-01-02"})
    flow.add("bad", lambda: 1 / 0)
    flow.add("none", when=any_of())

    @flow.task(
        needs=["good", "bad", "none"], when=always, args_from={"a": "good", "b": "bad", "c": "none"}
    )
    def read(a: Result[Order], b: Result[int], c: Result):
        return [a.unwrap().due.month, b.ok, b.error.code, c.error.code]

    flow.add("unwrap", lambda b: b.unwrap(), needs="bad", when=always, args_from={"b": "bad"})
    tasks = client.run(flow).state().tasks
    assert tasks["read"].result == [1, False, "ZeroDivisionError", "upstream_skipped"]
    assert tasks["unwrap"].error.code == "ZeroDivisionError"


def test_in_a_diamond_the_later_dependency_wins_even_with_an_inherited_value(client):
    flow = Workflow("flow")
    flow.add("writer", lambda: {"n": 2})
    flow.add("bystander", lambda: None)
    flow.add("hidden", lambda n: n, needs=["writer", "bystander"])
    flow.add("seen", lambda n: n, needs=["bystander", "writer"])
    tasks = client.run(flow, {"n": 1}).state().tasks
    assert (tasks["hidden"].result, tasks["seen"].result) == (1, 2)


def test_the_idempotency_key_is_one_for_each_task_of_a_run(client):
    keys = []

    def body(ctx: Context):
        keys.append(ctx.idempotency_key)
        assert ctx.attempt == 2

    flow = Workflow("flow", defaults={"retry": {"attempts": 2, "delay": 0}})
    flow.add("a", body)
    flow.add("b", body, needs="a")
    client.run(flow)
    client.run(flow)
    assert keys[::2] == keys[1::2]
    assert len(set(keys)) == 4
