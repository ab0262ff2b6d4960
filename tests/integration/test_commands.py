"""Tasks that run a command."""

import sys
from pathlib import Path

import pytest

import wakeline
from tests.harness.command_line import lines_of, write
from tests.harness.waiting import until


def outcome(client, command, run_input=None, **options):
    flow = wakeline.load({"name": "flow", "tasks": {"t": {"run": command, **options}}})
    return client.run(flow, run_input).state().tasks["t"]


@pytest.mark.parametrize(
    ("command", "result"),
    [
        ("echo '{\"a\": 1}'", {"a": 1}),
        ("echo hello", "hello"),
        ("echo NaN", "NaN"),
        ("echo 12e999", "12e999"),
        ("true", ""),
    ],
)
def test_the_result_is_the_output_parsed_if_it_is_json(client, command, result):
    assert outcome(client, command).result == result


def test_the_context_comes_on_standard_input_however_large(client):
    context = {"big": "x" * 1_000_000, "list": [1]}
    assert outcome(client, ["cat"], context).result == context
    assert outcome(client, ["true"], context).status == "completed"


def test_scalars_become_variables_and_are_never_pasted_into_the_command(client, monkeypatch):
    monkeypatch.setenv("CTX_stale", "1")
    context = {"name": "$(touch pasted); '", "n": 2, "ok": True, "list": [], "a=b": 1, "nul": "\0"}
    listing = (
        "import os, json; print(json.dumps({k: v for k, v in os.environ.items() if 'CTX' in k}))"
    )
    variables = outcome(client, [sys.executable, "-c", listing], context).result
    assert variables == {"CTX_name": context["name"], "CTX_n": "2", "CTX_ok": "true"}
    assert outcome(client, 'echo "$CTX_name"', context).result == context["name"]
    assert not Path("pasted").exists()


def test_a_command_runs_in_its_files_folder(client):
    file = write("a földer/flow.yaml", "{name: flow, output: t, tasks: {t: {run: ls}}}")
    assert client.run(wakeline.load(file)).state().output == "flow.yaml"


@pytest.mark.parametrize(
    ("command", "code", "says"),
    [
        ("seq 5000 >&2; echo the end >&2; exit 4", "exit_status", "5000\nthe end"),
        ("kill -9 $$", "exit_status", "signal 9"),
        (["no-such-program"], "exit_status", "could not start"),
        ("yes", "bad_result", "printed more than"),
        ("printf '\\377'", "bad_result", "not UTF-8"),
    ],
)
def test_a_command_that_goes_wrong_fails_with_its_cause(client, command, code, says):
    error = outcome(client, command).error
    assert error.code == code
    assert says in error.message
    assert len(error.message) < 3000


def test_a_timeout_kills_the_whole_process_group(client):
    for timeout in (1, 5, 25, 100):  # On a busy machine a short one passes before `sleep` starts.
        task = outcome(client, "sleep 600 & echo $! > pid; wait", timeout=timeout)
        assert task.error.code == "timeout"
        if lines_of("pid"):
            break
    status = Path(f"/proc/{lines_of('pid')[0]}/cmdline")
    until(lambda: not status.exists() or not status.read_bytes())
