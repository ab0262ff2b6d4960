"""Three production graphs, where they are at hand."""

import pytest

from tests.harness.command_line import lines_of
from tests.harness.real_graphs import descendants, graph, has_expected_results

pytestmark = [pytest.mark.slow, pytest.mark.real_graphs]

GRAPHS = ["rnaseq", "bwa", "montage"]


@pytest.mark.parametrize("name", GRAPHS)
def test_a_real_graph_gives_its_results_with_each_body_run_once(
    cli, real_graphs, monkeypatch, name
):
    monkeypatch.setenv("STEPS_LOG", "bodies")
    state = cli.json("run", real_graphs / f"{name}.yaml")
    assert has_expected_results(state, real_graphs, name)
    assert sorted(lines_of("bodies")) == sorted(state["tasks"])


@pytest.mark.parametrize("name", GRAPHS)
def test_a_failure_skips_exactly_its_descendants(cli, real_graphs, monkeypatch, name):
    tasks = graph(real_graphs, name)["tasks"]
    victim = list(tasks)[len(tasks) // 8]
    monkeypatch.setenv("STEPS_FAIL", victim)
    state = cli.json("run", real_graphs / f"{name}.yaml", status=1)
    expected = dict.fromkeys(tasks, "completed") | {victim: "failed"}
    expected |= dict.fromkeys(descendants(tasks, victim), "skipped")
    assert {name: task["status"] for name, task in state["tasks"].items()} == expected
    assert "skipped" in expected.values()
