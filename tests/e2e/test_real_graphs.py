"""Three production graphs, where they are at hand."""

import json

import pytest
import yaml

from tests.harness.command_line import lines_of

GRAPHS = ["rnaseq", "bwa", "montage"]


def graph(folder, name):
    return yaml.load((folder / f"{name}.yaml").read_text(), yaml.CSafeLoader)


def has_expected_results(state, folder, name):
    expected = json.loads((folder / f"{name}.expected.json").read_text())
    return expected and {task: state["tasks"][task]["result"] for task in expected} == expected


def descendants(tasks, root):
    found = {root}
    while more := {
        name for name in tasks.keys() - found if found & {*tasks[name].get("needs", ())}
    }:
        found |= more
    return found - {root}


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
