"""What a definition may hold, what is said of a bad one, and the plan of a good one."""

import jsonschema
import pydantic
import pytest

from tests.unit.drivers import workflow
from wakeline.domain.definitions.input_schema import check_input
from wakeline.domain.definitions.plan import Plan
from wakeline.domain.definitions.task_names import split_task_name
from wakeline.domain.definitions.validation import field_problems, validate
from wakeline.domain.definitions.workflow import TaskDefinition, file_schema
from wakeline.domain.errors import HistoryError, InputError, NotFoundError


def problems_of(document):
    _, problems = validate(document)
    return problems


def text_of(problems):
    return "\n".join(map(str, problems))


@pytest.mark.parametrize(
    ("task", "says"),
    [
        ({"retyr": 3}, 'Did you mean "retry"'),
        ({"needs": "frist"}, 'Did you mean "first"'),
        ({"needs": [1]}, "text"),
        ({"needs": "a"}, "a -> a"),
        ({"run": "x", "workflow": "y"}, "only one"),
        ({"run": []}, "a command"),
        ({"run": "a\0b"}, "NUL"),
        ({"join": "anny"}, 'Did you mean "any"'),
        ({"needs": "first", "join": {"quorum": 3}}, "from 1 to 1"),
        ({"when": True}, "a rule"),
        ({"when": 'task_failed("first")'}, 'not in "needs"'),
        ({"results_from": "first"}, 'not in "needs"'),
        ({"retry": {"backoff": "exponental"}}, 'Did you mean "exponential"'),
        ({"retry": {"atempts": 2}}, 'Did you mean "attempts"'),
        ({"retry": 0}, "not 0"),
        ({"retry": True}, "whole number"),
        ({"timeout": "soon"}, "not a duration"),
        ({"timeout": 0}, "longer than zero"),
        ({"allow_failed_deps": "maybe"}, "true or false"),
        ({"sleep": "1s", "timeout": 1}, '"sleep" and "timeout"'),
        ({"wait_for": "go", "queue": "gpu"}, "no worker runs"),
        ({"max_parallel": 2}, '"for_each"'),
        ({"with": {"x": 1}}, '"call"'),
        ({"call": "m:f", "with": {"x": float("nan")}}, "JSON cannot express"),
        ({"call": "m:f", "needs": "first", "with": {"x": 1}, "args_from": {"x": "first"}}, "both"),
        ({"compensate": {"retry": 2}}, '"call"'),
        ({"limit": {"name": "api"}}, '"concurrency"'),
        ({"limit": {"name": "api", "rate": 10}}, "not a rate"),
        ({"limit": {"name": "api", "rate": "0/s"}}, "not a rate"),
        ({"limit": {"name": "api", "rate": "1/0s"}}, "not a rate"),
        ({"limit": {"name": "api", "rate": "1/fortnight"}}, "not a rate"),
        ({"limit": {"name": "api", "concurency": 1}}, 'Did you mean "concurrency"'),
        ({"limit": {"name": "shared", "concurrency": 2}}, "the same"),
        ({"http": "http://{{host}}/a"}, "after the slash"),
        ({"http": "${BASE}{{path}}"}, "after the slash"),
        ({"http": {"url": "http://a/", "jsn": 1}}, 'Did you mean "json"'),
        ("text", "a mapping"),
    ],
    ids=str,
)
def test_a_bad_task_is_refused_with_its_place_and_its_cause(task, says):
    first = {"limit": {"name": "shared", "concurrency": 1}}
    [problem] = problems_of({"name": "flow", "tasks": {"first": first, "a": task}})
    assert says in str(problem)
    assert problem.place[:2] == ("tasks", "a")


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"name": None}, '"name"'),
        ({"name": "a b"}, "not a valid name"),
        ({"tasks": {}}, 'no "tasks"'),
        ({"tasks": ["a"]}, "a mapping"),
        ({"tasks": {"a[0]": None}}, "not a valid name"),
        ({"on_error": "paws"}, "fail, pause"),
        ({"output": "b"}, "does not exist"),
        ({"success": {"optional": "b"}}, "does not exist"),
        ({"success": {"cases": [{"required": "b"}]}}, "does not exist"),
        ({"success": {"cases": [{"required": []}]}}, "at least"),
        ({"success": {"cases": [{"required": "a", "nmae": "x"}]}}, 'Did you mean "name"'),
        ({"input": {"type": "objekt"}}, "JSON Schema"),
        ({"input": {"allOf": [{"$ref": "other.json"}]}}, "outside itself"),
        ({"input": 5}, "a pydantic model"),
    ],
    ids=str,
)
def test_a_bad_workflow_is_refused_with_its_cause(keys, says):
    assert says in text_of(problems_of({"name": "flow", "tasks": {"a": None}} | keys))


def test_what_is_no_mapping_or_has_too_many_tasks_is_refused():
    assert "a mapping" in text_of(problems_of([1]))
    assert "100,000" in text_of(problems_of({"name": "a", "tasks": dict.fromkeys(range(100_001))}))


def test_problems_of_fields_and_of_the_graph_are_reported_together():
    tasks = {"a": {"timeout": "soon", "needs": "b"}, "b": {"needs": ["a", "c"]}}
    problems = problems_of({"name": "flow", "colour": 1, "tasks": tasks})
    assert {problem.place for problem in problems} == {
        ("colour",),
        ("tasks", "a", "timeout"),
        ("tasks", "b", "needs", 1),
        ("tasks", "a", "needs"),
    }


def test_a_long_cycle_is_cut_short_in_its_message():
    tasks = {f"t{n}": {"needs": f"t{(n + 1) % 500}"} for n in range(500)}
    [problem] = problems_of({"name": "flow", "tasks": tasks})
    assert "cycle" in str(problem)
    assert len(str(problem)) < 400


def test_one_task_can_be_checked_without_its_workflow():
    assert field_problems(TaskDefinition, {"needs": "unknown"}, ("tasks", "a")) == []
    [problem] = field_problems(TaskDefinition, {"neds": "b"}, ("tasks", "a"))
    assert problem.place == ("tasks", "a", "neds")


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ({"retry": 3}, {"retry": {"attempts": 3, "backoff": " Exponential"}}),
        ({"timeout": 90}, {"timeout": "1m30s", "join": "ALL", "when": None}),
        ({"needs": "first"}, {"needs": ["first", "first"]}),
        ({"compensate": "m:f"}, {"compensate": {"call": "m:f"}}),
        ({"http": "https://a/"}, {"http": {"url": "https://a/", "method": "post"}}),
        ({"when": "always"}, {"when": " Always( ) "}),
    ],
)
def test_spellings_that_mean_the_same_have_the_same_digest(short, long):
    assert workflow({"first": {}, "a": short}).digest == workflow({"first": {}, "a": long}).digest


def test_a_stored_plan_reads_back_as_the_same_definition():
    http = {"url": "${BASE}/{{id}}", "headers": {"X-Count": 5}, "json": {"a": "{{b}}"}}
    plan = workflow({"नमस्ते": {"run": ["echo", "é"]}, "call": {"http": http}})
    assert Plan.from_text(plan.text).definition == plan.definition
    for text in ("{", "[]", '{"workflow": {}}'):
        with pytest.raises(HistoryError, match="not valid"):
            Plan.from_text(text)


def test_a_plan_orders_tasks_after_those_they_need_and_lists_queues_and_signals():
    plan = workflow({"c": {"needs": ["a", "b"]}, "b": {"wait_for": "go"}, "a": {"queue": "gpu"}})
    assert [node.name for node in plan.order] == ["b", "a", "c"]
    assert (plan.queues, plan.signals) == (["gpu"], {"go": ["b"]})


def test_an_http_task_always_has_a_timeout():
    assert workflow({"a": {"http": "https://a/"}}).node("a").timeout == 300


def test_a_compensation_takes_what_it_leaves_out_from_its_task():
    task = {"call": "m:do", "with": {"x": 1}, "retry": 3, "timeout": 5}
    plan = workflow({"a": task | {"compensate": {"call": "m:undo", "timeout": 9}}})
    node = plan.node("a:compensate")
    assert (node.retry.attempts, node.timeout) == (3, 9)
    assert plan.body("a:compensate") == {"call": "m:undo", "with": {"x": 1}}


def test_a_name_finds_an_element_or_a_compensation_only_where_there_can_be_one():
    plan = workflow({"plain": {}, "each": {"for_each": "items", "compensate": "m:undo"}})
    assert split_task_name("each[12]:compensate") == ("each", 12, True)
    assert plan.node("each[12]:compensate").has_body
    for name in ("plain[0]", "plain:compensate", "each:compensate", "each[01]"):
        with pytest.raises(NotFoundError):
            plan.node(name)
    with pytest.raises(InputError, match="as text"):
        plan.node(len)


def test_a_child_that_is_included_twice_counts_once_in_a_family():
    top, middle, leaf = (workflow({"a": {}}, name=name) for name in ("top", "middle", "leaf"))
    middle.included[leaf.digest] = leaf
    top.included |= {middle.digest: middle, leaf.digest: leaf}
    assert sorted(plan.name for plan in top.family().values()) == ["leaf", "middle", "top"]


@pytest.mark.parametrize(
    ("limit", "bounds"),
    [
        ({"concurrency": 3}, (3, 0, 0)),
        ({"rate": "10/s"}, (0, 10, 1)),
        ({"rate": "3 per 10 min", "concurrency": 1}, (1, 3, 600)),
    ],
)
def test_a_rate_is_read_as_people_write_it(limit, bounds):
    assert workflow({"a": {"limit": {"name": "api", **limit}}}).node("a").limits[0].bounds == bounds


def test_the_file_schema_takes_the_short_forms_and_no_unknown_key():
    validator = jsonschema.Draft202012Validator(file_schema())
    assert validator.is_valid({"name": "a", "tasks": {"a": None, "b": {"needs": "a", "retry": 2}}})
    assert not validator.is_valid({"name": "a", "tasks": {"a": {"neds": "b"}}})


class Line(pydantic.BaseModel):
    quantity: int = pydantic.Field(gt=0)


class Order(pydantic.BaseModel):
    sku: str
    line: Line


def test_an_input_is_checked_against_a_model_without_the_model():
    schema = Plan.from_text(workflow({"a": {}}, input=Order).text).definition.input
    check_input("flow", schema, {"sku": "A", "line": {"quantity": 1}})
    check_input("flow", None, {"anything": "goes"})
    with pytest.raises(InputError, match=r"line\.quantity: 0 is less") as refusal:
        check_input("flow", schema, {"line": {"quantity": 0}})
    assert "'sku' is a required property" in str(refusal.value)


@pytest.mark.parametrize(
    ("kind", "fits"),
    [("date-time", "2030-01-01T10:00"), ("time", "10:00"), ("duration", "P1D"), ("uri", "a://b")],
)
def test_the_format_of_an_input_is_checked(kind, fits):
    schema = {"properties": {"value": {"format": kind}}}
    check_input("flow", schema, {"value": fits})
    check_input("flow", schema, {"value": 5})
    with pytest.raises(InputError, match=f"is not a '{kind}'"):
        check_input("flow", schema, {"value": "nonsense"})


@pytest.mark.parametrize("reference", ["#/nowhere", "#"])
def test_a_schema_with_a_broken_reference_refuses_every_input(reference):
    with pytest.raises(InputError, match=r"\$ref"):
        check_input("flow", {"$ref": reference}, {})
