"""Export, verify and import."""

import gzip
import io
import json
import os
import sys
from hashlib import sha256
from pathlib import Path

import pytest

import wakeline
from tests.harness.cases import with_later_fields
from tests.harness.command_line import ROOT, write
from wakeline import HistoryError, InputError, RefusedError, StoreError, Workflow
from wakeline.domain.ids import RUN_ID

FIXTURE = ROOT / "tests/fixtures/format-1.jsonl"


def family():
    child = Workflow("child")
    child.add("double", lambda n: {"n": n * 2, "text": "é\u2028\x85😀", "small": 1e-7})
    flow = Workflow("parent")
    flow.add("call", workflow=child)
    flow.add("after", lambda: 1 / 0, needs="call")
    return flow


def exported(source, name="run.jsonl", **options):
    with open(name, "w", encoding="utf-8") as file:
        source.export(file, **options)
    return Path(name)


@pytest.fixture
def run(client):
    return client.run(family(), {"n": 1})


@pytest.fixture
def lines(run):
    return exported(run).read_text().split("\n")[:-1]


@pytest.fixture
def elsewhere():
    with wakeline.connect(namespace=f"{os.environ['WAKELINE_NAMESPACE']}-other") as client:
        yield client


def verdict(client, lines):
    Path("edited.jsonl").write_text("\n".join(lines) + "\n")
    return list(client.verify("edited.jsonl"))[-1]


def test_an_export_is_read_with_no_server_and_no_code(cli, run, monkeypatch):
    Path("run.jsonl").write_text(cli("export", run.id).stdout)
    child = run.state().tasks["call"].child
    state, history = cli.json("show", run.id), cli("history", run.id, "--json").stdout
    assert history in Path("run.jsonl").read_text()
    monkeypatch.delenv("WAKELINE_URL")
    assert cli.json("show", "run.jsonl") == state
    assert cli("history", "run.jsonl", "--json").stdout == history
    assert cli.json("show", f"run.jsonl:{child[:6]}", "--at", 1)["status"] == "pending"
    assert cli.json("why", "run.jsonl", "after")["status"] == "failed"
    assert cli.json("replay", "run.jsonl")["ok"]
    assert cli.json("diff", "run.jsonl", "run.jsonl")["first"] is None
    assert [one["run"] for one in cli.lines("verify", "run.jsonl")] == [run.id, child]
    assert cli("export", "run.jsonl").stdout == Path("run.jsonl").read_text()
    assert "wakeline import" in cli("cancel", "run.jsonl", status=1).stderr
    assert not Path(".wakeline").exists()


def test_changing_dropping_or_swapping_any_event_fails_at_its_position(client, lines):
    events = {at: event for at, event in enumerate(map(json.loads, lines)) if "hash" in event}
    assert len(events) == 18
    changes = {
        "time": "2001-01-01T00:00:00.000000Z",
        "type": "task.kept",
        "task": "x",
        "actor": "x",
    }
    changes |= {"data": {"x": 1}, "hash": "0" * 64, "position": 99, "run": "f" * 24, "extra": 1}
    for at, event in events.items():
        edits = [
            [json.dumps(event | {key: value}), lines[at + 1]] for key, value in changes.items()
        ]
        edits += [[lines[at + 1]], [lines[at + 1], lines[at]]]
        for edit in edits:
            found = verdict(client, [*lines[:at], *edit, *lines[at + 2 :]])
            assert (found.ok, found.position) == (False, event["position"]), (edit, found)
            assert found.problem.startswith(f"edited.jsonl:{at + 1}: ")


def test_an_export_that_is_cut_anywhere_is_refused_and_stores_nothing(elsewhere, lines):
    text = "\n".join(lines)
    for end in [
        *(at for at, letter in enumerate(text) if letter == "\n"),
        *range(80, len(text), 97),
    ]:
        Path("cut.jsonl").write_text(text[:end])
        with pytest.raises(HistoryError, match=r"cut.jsonl:\d+: .*cut short"):
            elsewhere.import_("cut.jsonl")
    Path("cut.gz").write_bytes(gzip.compress(text.encode())[:-20])
    with pytest.raises(HistoryError, match="cut short"):
        elsewhere.import_("cut.gz")
    assert elsewhere.runs() == []


def test_only_the_head_shows_that_a_stored_tail_was_cut_off(run, server):
    head = run.verify().head
    assert run.verify(head=head).ok
    stream = f"wakeline:{{{os.environ['WAKELINE_NAMESPACE']}:0}}:run:{run.id}"
    server.client.xdel(stream, "11-0")
    assert run.verify().ok
    assert (run.verify(head=head).ok, run.verify(head=head).position) == (False, 11)
    server.client.xdel(stream, "5-0")
    assert (run.verify().ok, run.verify().position) == (False, 5)


def rechained(lines, edit):
    """Return an export whose events were edited by somebody who then made all hashes fit."""
    forged, previous = [], "0" * 64
    for line in map(json.loads, lines):
        if "hash" in line:
            edit(line)
            del line["hash"]
            text = json.dumps(line, ensure_ascii=False, separators=(",", ":"))
            line["hash"] = previous = sha256((previous + text).encode()).hexdigest()
        elif "head" in line:
            line["head"], previous = previous, "0" * 64
        forged.append(json.dumps(line))
    return forged


@pytest.mark.parametrize(
    ("position", "change", "says"),
    [
        (4, {"type": "task.completed", "data": {"started": 0}}, "cannot happen"),
        (3, {"type": "run.completed", "task": None}, "before every task has ended"),
        (3, {"type": "os.system"}, "unknown"),
        (3, {"task": "stranger"}, "no task"),
        (3, {"data": [1]}, "does not fit"),
        (3, {"time": "2001-01-01T00:00:00.000000Z"}, "before that of the event before"),
        (5, {"data": {"attempt": 1, "worker": ["x"]}}, "does not fit"),
    ],
)
def test_an_impossible_history_fails_even_with_fitting_hashes(
    client, lines, position, change, says
):
    assert verdict(client, rechained(lines, lambda event: None)).ok
    found = verdict(
        client, rechained(lines, lambda e: e["position"] == position and e.update(change))
    )
    assert (found.ok, found.position) == (False, position)
    assert says in found.problem


def test_a_changed_definition_or_a_dropped_run_is_noticed(client, lines):
    assert (
        "digest"
        in verdict(client, [one.replace('"needs":["call"]', '"needs":[]') for one in lines]).problem
    )
    first_end = next(at for at, line in enumerate(lines) if '"head"' in line)
    assert "had 2 runs" in verdict(client, [*lines[: first_end + 1], lines[-1]]).problem


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_an_export_saved_again_by_an_editor_still_verifies(client, run, lines, encoding):
    Path("saved.jsonl").write_bytes("\r\n\r\n".join(lines).encode(encoding))
    assert all(one.ok for one in client.verify("saved.jsonl"))
    assert client.get("saved.jsonl").history() == run.history()


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('{"wakeline": "export", "format": 3}', "bad.jsonl:1: the export is in format 3"),
        ('{"run": 1}', "bad.jsonl:1: this is not an export"),
        ("name: orders", "bad.jsonl:1: this is not an export"),
        ("", "the file is empty"),
    ],
)
def test_what_is_no_export_of_this_format_is_refused(client, text, says):
    with pytest.raises(InputError, match=says):
        client.import_(write("bad.jsonl", text))


def test_an_import_keeps_hashes_and_a_second_changes_nothing(client, run, elsewhere, cli):
    unfinished = client.start(family(), {"n": 2})
    file = exported(client)
    report = elsewhere.import_(file)
    assert (report.imported, report.paused) == (3, [unfinished.id])
    assert elsewhere.get(run.id).history() == run.history()
    assert elsewhere.get(unfinished.id).history()[-1].type == "run.paused"
    rows = elsewhere.runs()
    namespace = f"{os.environ['WAKELINE_NAMESPACE']}-other"
    assert (
        cli.json("import", "-", "--namespace", namespace, input=file.read_text())["unchanged"] == 3
    )
    assert elsewhere.runs() == rows
    elsewhere.get(unfinished.id).resume()
    elsewhere.work(family(), until_idle=True)
    assert elsewhere.get(unfinished.id).state().context["n"] == 4
    assert all(one.ok for one in elsewhere.verify())


def test_an_import_leaves_another_history_of_the_same_id_alone(client, elsewhere):
    file = exported(client.start(family(), {"n": 1}, key="k"))
    there = elsewhere.start(family(), {"n": 2}, key="k")
    assert elsewhere.import_(file).conflicts == [there.id]
    assert there.state().input == {"n": 2}
    with pytest.raises(InputError, match="holds no run"):
        client.get(f"{file}:abcdef")
    with pytest.raises(RefusedError):
        client.get(file).wait()


def test_an_export_never_causes_code_to_be_imported(client, elsewhere, cli):
    write("alarm.py", "open('imported', 'a').close()\ndef f(): ...")
    cli("run", write("flow.yaml", "{name: flow, tasks: {t: {call: 'alarm:f'}}}"))
    Path("imported").unlink()
    file = exported(client)
    elsewhere.import_(file)
    assert client.get(file).replay().ok
    assert client.get(file).task("t").arguments == {}
    assert (Path("imported").exists(), "alarm" in sys.modules) == (False, False)


def test_since_leaves_out_runs_with_no_later_event(client, run):
    later = client.start(family())
    text = io.StringIO()
    client.export(text, since=later.state().created_at)
    assert (later.id in text.getvalue(), run.id in text.getvalue()) == (True, False)
    with pytest.raises(InputError, match="holds several runs"):
        client.get(exported(client))


def test_with_an_audit_key_only_its_holders_write_and_vouch(client, run, cli, monkeypatch):
    plain = exported(run, "plain.jsonl")
    monkeypatch.setenv("WAKELINE_AUDIT_KEY", "secret")
    assert "made without the audit key" in cli("verify", run.id, status=1).stdout
    assert "made without the audit key" in cli("import", plain, status=1).stderr
    monkeypatch.setenv("WAKELINE_NAMESPACE", f"{os.environ['WAKELINE_NAMESPACE']}-keyed")
    with wakeline.connect() as keyed:
        file = exported(keyed.run(family(), {"n": 1}))
        assert [one.ok for one in (*keyed.verify(), *keyed.verify(file))] == [True] * 4
    for key in ("", "another"):
        monkeypatch.setenv("WAKELINE_AUDIT_KEY", key)
        with wakeline.connect() as stranger:
            with pytest.raises(StoreError, match="audit key"):
                stranger.start(family())
            assert stranger.get("last").state().status == "failed"
            assert not any(one.ok for one in (*stranger.verify(), *stranger.verify(file)))
    monkeypatch.delenv("WAKELINE_AUDIT_KEY")
    assert "hashes were not checked" in cli("why", file).stderr
    assert "Set WAKELINE_AUDIT_KEY" in cli("verify", "last", status=1).stdout


def test_the_export_of_format_1_opens_whole(client):
    """No release may change this file, or stop passing this test."""
    kept = [
        line for line in map(json.loads, FIXTURE.read_text().split("\n")[:-1]) if "hash" in line
    ]
    runs = list(dict.fromkeys(event["run"] for event in kept))
    assert client.import_(FIXTURE).imported == len(runs)
    assert client.exec("select").rows == json.loads(FIXTURE.with_suffix(".items.json").read_text())
    assert all(verdict.ok for verdict in client.verify())
    runs = [run for run in runs if RUN_ID.fullmatch(run)]
    kept = [event for event in kept if event["run"] in runs]
    assert [event.to_json() for run in runs for event in client.get(run).history()] == kept
    assert all(client.get(run).replay().ok and client.get(run).verify().ok for run in runs)
    states = json.loads(FIXTURE.with_suffix(".states.json").read_text())
    for run in runs:
        assert with_later_fields(states[run]).items() <= client.get(run).state().to_json().items()


def test_a_head_may_be_that_of_any_run_in_a_file(client, run, cli):
    file = exported(client)
    for verdict in client.verify(file):
        cli("verify", file, "--head", verdict.head)
    assert "another hash" in cli("verify", file, "--head", "0" * 64, status=1).stdout
    client.start(family())
    *intact, verdict = cli.lines("verify", exported(client), "--head", "0" * 64, status=1)
    assert (all(one["ok"] for one in intact), verdict["problem"][:10]) == (True, "nothing in")
    assert "is not a hash" in cli("verify", file, "--head", "abc", status=2).stderr
