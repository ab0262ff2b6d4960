"""The conformance cases, through the pure decision and the pure gate."""

import pytest

from tests.harness.cases import cases, typed
from tests.unit.drivers import Items, start, trigger_set
from wakeline.domain.definitions.validation import validate


@pytest.mark.parametrize("case", cases("runs.jsonl"), ids=lambda case: case["id"])
def test_a_run_ends_as_its_case_says(case):
    expect = case["expect"]
    if expect.get("invalid"):
        _, problems = validate({"name": "case", **case["workflow"]})
        assert problems
        return
    script = case["script"]
    run = start(input=case["input"], **case["workflow"])
    ran = run.finish(
        results={name: steps.get("writes") for name, steps in script.items()},
        failing=[name for name, steps in script.items() if steps.get("fail")],
    )
    assert run.status == expect["status"]
    assert run.statuses == expect["tasks"]
    for name, context in expect.get("saw", {}).items():
        assert name in ran
        assert typed(run.context(name)) == typed(context)


@pytest.mark.parametrize("case", cases("triggers.jsonl"), ids=lambda case: case["id"])
def test_triggers_act_as_their_case_says(case):
    items = Items()
    ids = {}
    for given in case["given"]:
        depends_on = [ids[title] for title in given.get("dependsOn", ())]
        ids[given["title"]] = items.add(**given | {"dependsOn": depends_on})
    items.triggers = trigger_set(*case["triggers"])

    for text in case["do"]:
        denied = items.do(text).denied

    for fragment, message in zip(case["expect"]["denied"], denied, strict=True):
        assert fragment in message
    created = [event.task for event in items.events if event.type == "item.created"]
    rows = sorted(items.select(), key=lambda row: created.index(row["id"]))
    titles = {item: title for title, item in ids.items()}
    titles |= {row["id"]: row["title"] for row in rows}
    for row, expected in zip(rows, case["expect"]["items"], strict=True):
        row["dependsOn"] = sorted(titles[item] for item in row["dependsOn"])
        for name, value in expected.items():
            assert row[name] == (sorted(value) if isinstance(value, list) else value), name
