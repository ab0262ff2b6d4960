"""The conformance cases, through the real engine."""

import pytest

from tests.harness.cases import cases, typed
from wakeline import Context, DefinitionError, TaskError, Workflow

CASES = cases("runs.jsonl")


@pytest.mark.parametrize("case", CASES, ids=[case["id"] for case in CASES])
def test_a_run_ends_as_its_case_says(case, client):
    saw, expect = {}, case["expect"]

    def body(ctx: Context):
        saw[ctx.task] = dict(ctx)
        if case["script"][ctx.task].get("fail"):
            raise TaskError("scripted")
        return case["script"][ctx.task].get("writes")

    def run():
        header = {key: value for key, value in case["workflow"].items() if key != "tasks"}
        workflow = Workflow("case", **header)
        for name, options in case["workflow"]["tasks"].items():
            workflow.add(name, body, **options)
        return client.run(workflow, case["input"]).state()

    if expect.get("invalid"):
        with pytest.raises(DefinitionError):
            run()
        return
    state = run()
    assert state.status == expect["status"]
    assert {name: task.status for name, task in state.tasks.items()} == expect["tasks"]
    expected = expect.get("saw", {})
    assert typed({name: saw.get(name) for name in expected}) == typed(expected)
