"""Three production graphs that are not part of the project. REAL_GRAPHS names their folder."""

import json
import os
from pathlib import Path

import yaml

_DEFAULT_FOLDER = Path(__file__).resolve().parents[3] / "shared" / "dags"
# Absolute, because each test runs in a folder of its own.
FOLDER = Path(os.environ.get("REAL_GRAPHS") or _DEFAULT_FOLDER).absolute()


def are_present():
    return (FOLDER / "montage.yaml").exists()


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
