"""Workflow files: what they may hold, and what is said of a bad one."""

import json
from pathlib import Path

import pytest

import wakeline
from tests.harness.command_line import write
from wakeline import DefinitionError, InputError, Workflow


def problems(text, name="flow.yaml"):
    with pytest.raises(DefinitionError) as refusal:
        wakeline.load(write(name, text))
    return str(refusal.value).splitlines()


def test_all_problems_are_reported_at_once_with_line_and_nearest_name():
    write("steps.py", "def charge(amount): ...")
    found = problems("""
        name: orders
        tasks:
          charge:
            call: steps:charge
            with: {amout: 1}
            retyr: 3
          ship:
            call: steps:chrage
            needs: [chrage]
            when: task_failed("audit")
          audit:
            needs: [ship, charge]
            join: {quorum: 3}
            retry: {backoff: exponental}
            timeout: soon
          audit: {}
        """)
    expected = [
        (5, 'Did you mean "amount"?'),
        (6, 'Did you mean "retry"?'),
        (8, 'has no function "chrage". Did you mean "charge"?'),
        (9, 'task "ship" needs "chrage", which does not exist. Did you mean "charge"?'),
        (10, 'not in "needs"'),
        (13, "from 1 to 2"),
        (14, "one of fixed, linear, exponential"),
        (15, "not a duration"),
        (16, "repeated from line 11"),
    ]
    assert len(found) == len(expected)
    for message, (line, says) in zip(found, expected, strict=True):
        assert message.startswith(f"flow.yaml:{line}: ")
        assert says in message


BOMB = "a0: &a0 [xxxxxxxx]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("", "the file is empty"),
        ("[1]", "a workflow is a mapping"),
        ("name: a", 'has no "tasks"'),
        ("tasks: {a: {}}", 'lacks "name"'),
        ("{name: a b, tasks: {a: }}", "not a valid name"),
        ("{name: a, tasks: {a: {needs: b}, b: {needs: a}}}", "a -> b -> a"),
        ("{name: a, tasks: {a: {run: x, workflow: y}}}", "can do only one"),
        ("{name: a, tasks: {a: {call: nowhere}}}", "module:function"),
        ("{name: a, tasks: {a: {call: 'nowhere:f'}}}", 'no module "nowhere"'),
        ("{name: a, tasks: {a: {workflow: gone.yaml}}}", "no file gone.yaml"),
        ("{name: a, tasks: {a: {workflow: flow.yaml}}}", "include each other: a -> a"),
        ("{name: a, output: b, tasks: {a: }}", "does not exist"),
        ("{name: a, tasks: {a: {call: 'json:dumps', with: {obj: .nan}}}}", "JSON cannot express"),
        ("name: a\ntasks:\n\tb:", "flow.yaml:3: this is not valid YAML"),
        ("name: a\n---\nname: b", "a second document"),
        ("name: !!python/object/apply:os.getcwd []", "is not supported"),
        ("name: &a [*a]", "names no finished anchor"),
        ("name: \x01", "control character"),
        pytest.param("name: " + "[" * 200, "nested more than 100", id="deep"),
        pytest.param("name: " + "[" * 100_000, "nest", id="deeper"),
        pytest.param(BOMB, "aliases expanded", id="aliases"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, says):
    assert says in "\n".join(problems(text))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('{\n"name": "a",\n"tasks": {"a": {}},}', "flow.json:3: this is not valid JSON"),
        ('{\n"name": "a",\n"name": "b"}', 'flow.json:3: the key "name" is repeated'),
        ('{\n\t"name": "a",\n\t"tasks": {"a": {"neds": []}}}', "flow.json:3: task"),
        pytest.param("[" * 100_000, "nested more than", id="deep"),
    ],
)
def test_a_bad_json_file_is_refused_with_its_line(text, says):
    assert says in problems(text, "flow.json")[0]


def test_a_module_that_fails_to_import_is_reported_with_its_own_line():
    write("broken_steps.py", "import sys\nsys.exit('no settings')")
    [message] = problems("{name: a, tasks: {a: {call: 'broken_steps:f'}}}")
    assert "SystemExit: no settings" in message
    assert "broken_steps.py:2" in message


def test_files_past_the_limits_are_refused():
    with pytest.raises(InputError, match="larger than the limit"):
        wakeline.load(write("big.yaml", "#" * (16 * 1024 * 1024 + 1)))
    with pytest.raises(DefinitionError, match="the limit is 100,000"):
        wakeline.load({"name": "a", "tasks": dict.fromkeys(map(str, range(100_001)))})
    for number in range(33):
        write(
            f"{number}.yaml", f"{{name: w{number}, tasks: {{t: {{workflow: {number + 1}.yaml}}}}}}"
        )
    write("33.yaml", "{name: last, tasks: {t: }}")
    assert wakeline.load("1.yaml").name == "w1"
    with pytest.raises(DefinitionError, match="nest at most 32"):
        wakeline.load("0.yaml")


SAVED = """\
name: café
tasks:
  2024: &shared
    call: builtins:dict
    retry: {attempts: 2, on: [KeyError], backoff: Exponential}
  no:
    <<: *shared
    call: echo_steps:echo
    needs: 2024
    with: {on: no, time: 12:30, octal: 010, big: 1e3, day: 2026-01-02, empty: , text: '5', ü: true}
output: no
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_means_what_yaml_1_2_says_however_it_was_saved(client, encoding):
    write("echo_steps.py", "def echo(**values): return values")
    Path("flow.yaml").write_bytes(SAVED.replace("\n", "\r\n").encode(encoding))
    state = client.run(wakeline.load("flow.yaml")).state()
    expected = {"on": "no", "time": "12:30", "octal": 10, "big": 1000.0, "day": "2026-01-02"}
    assert state.workflow == "café"
    assert json.dumps(state.output) == json.dumps(
        expected | {"empty": None, "text": "5", "ü": True}
    )


def test_a_legacy_code_page_is_named_and_not_guessed_at():
    Path("flow.yaml").write_bytes(SAVED.encode("cp1252"))
    with pytest.raises(InputError, match=r"flow.yaml:1: .* Save it as UTF-8"):
        wakeline.load("flow.yaml")


def test_each_file_gets_the_module_beside_it_even_if_the_name_is_taken(client):
    for folder in ("one", "two"):
        write(f"{folder}/queue.py", f"def where(): return {folder!r}")
        file = write(
            f"{folder}/flow.yaml", "{name: a, output: t, tasks: {t: {call: 'queue:where'}}}"
        )
        assert client.run(wakeline.load(file)).state().output == folder


def test_a_python_file_with_several_workflows_needs_a_name():
    write(
        "several.py",
        """
        from wakeline import Workflow
        first, second = Workflow("one"), Workflow("two")
        first.add("t"), second.add("t")
        """,
    )
    assert wakeline.load("several.py:two").name == wakeline.load("several:second").name == "two"
    with pytest.raises(InputError, match=r"Pick one: several\.py:one"):
        wakeline.load("several.py")


def test_a_misspelt_option_in_python_lists_the_accepted_ones():
    with pytest.raises(DefinitionError, match=r"test_files.py:\d+: .* one of fail, pause"):
        Workflow("a", on_error="paws")
    with pytest.raises(DefinitionError, match=r'Did you mean "needs"\? The keys are'):
        Workflow("a").add("t", neds=["x"])
    with pytest.raises(DefinitionError, match="one of fixed, linear, exponential"):
        wakeline.Retry(backoff="quadratic")


def test_a_long_delay_in_python_is_capped_as_it_is_in_a_file():
    assert wakeline.Retry(6, delay="10m").max_delay == 6000
    assert wakeline.Retry(6, delay="10m", max_delay="60s").max_delay == 60
