"""What a release stored is read, and written again, byte for byte."""

import gzip
import json
from collections import defaultdict
from datetime import datetime

import pytest

from tests.harness.cases import FIXTURES, read_json_lines, with_later_fields
from wakeline.domain.aggregate import EVENT_TYPES
from wakeline.domain.definitions.plan import Plan
from wakeline.domain.definitions.validation import validate
from wakeline.domain.events import StoredEvent, event_line
from wakeline.domain.ids import RUN_ID
from wakeline.domain.items.schema import to_json
from wakeline.domain.runs.state import pinned_digest
from wakeline.domain.values import decode, decode_data, encode_data
from wakeline.projections.audit.verification import StreamVerifier
from wakeline.projections.history import History
from wakeline.projections.replay.replay import replay
from wakeline.projections.run_state import state_of

NAMESPACE = FIXTURES / "format-1-namespace"


class Stored:
    """The streams and the definitions of a fixture, with their text exactly as it was stored."""

    def __init__(self):
        self.streams = defaultdict(list)
        self.definitions = {}

    def history(self, run):
        events = self.streams[run]
        return History(run, Plan.from_text(self.definitions[pinned_digest(events[0])]), events)

    def verified(self, stream):
        verifier = StreamVerifier(stream, None)
        for event in self.streams[stream]:
            verifier.check_link(event)
            verifier.accept(event, self.history(stream).plan if verifier.needs_plan else None)
        return verifier.state


def read_export(text):
    stored = Stored()
    for line in filter(None, text.split("\n")):
        fields = json.loads(line)
        if "content" in fields:
            stored.definitions[fields["definition"]] = line.partition('"content":')[2][:-1]
        elif "hash" in fields:
            run = fields.pop("run")
            fields["task"] = fields["task"] or ""
            fields["data"] = line.partition('"data":')[2].rpartition(',"hash":')[0]
            event = StoredEvent(**fields)
            assert event_line(run, event) == line
            stored.streams[run].append(event)
    return stored


def read_namespace():
    stored = Stored()
    for record in read_json_lines(NAMESPACE / "namespace.jsonl"):
        family, _, stream = record["key"].partition("}:")[2].partition(":")
        if family == "definitions":
            stored.definitions = record["value"]
        elif family == "run":
            for entry_id, fields in record["value"]["entries"].items():
                position = int(entry_id.removesuffix("-0"))
                stored.streams[stream].append(StoredEvent(position, **fields))
    return stored


EXPORT = read_export((FIXTURES / "format-1.jsonl").read_text(encoding="utf-8"))
EXPORT_2 = read_export((FIXTURES / "format-2.jsonl").read_text(encoding="utf-8"))
SNAPSHOTS = read_export((FIXTURES / "format-2-history/export.jsonl").read_text())
MIGRATED = read_export((FIXTURES / "format-2-migrated.jsonl").read_text())
# A group's stream is in no export, so its events were added to this one in the same form.
STARTS = read_export((FIXTURES / "format-2-starts.jsonl").read_text())
DURABLE = read_export((FIXTURES / "format-2-durable.jsonl").read_text())
ENTITIES = read_export((FIXTURES / "format-2-entities.jsonl").read_text())
ARCHIVE = read_export(gzip.decompress((NAMESPACE / "archive.jsonl.gz").read_bytes()).decode())
RELEASED = read_namespace()


@pytest.fixture(
    params=[EXPORT, RELEASED, ARCHIVE, EXPORT_2, SNAPSHOTS, MIGRATED, STARTS, DURABLE, ENTITIES],
    ids=[
        "export",
        "namespace",
        "archive",
        "format 2",
        "snapshots",
        "migrated",
        "starts",
        "durable",
        "entities",
    ],
)
def stored(request):
    assert request.param.streams
    return request.param


def test_every_stored_event_rebuilt_as_its_class_gives_back_the_same_bytes(stored):
    for stream, events in stored.streams.items():
        for event in events:
            rebuilt = EVENT_TYPES[event.type](
                originator_id=event.task or stream,
                originator_version=1,
                timestamp=datetime.fromisoformat(event.time),
                position=event.position,
                **decode_data(event.data),
            )
            assert encode_data(rebuilt.stored_data()) == event.data, (stream, event.position)


def test_the_exports_have_an_event_of_every_type():
    exports = (EXPORT, EXPORT_2, SNAPSHOTS, MIGRATED, STARTS, DURABLE, ENTITIES)
    streams = [events for export in exports for events in export.streams.values()]
    assert {event.type for events in streams for event in events} == EVENT_TYPES.keys()


def test_the_export_of_format_2_folds_to_the_states_that_its_release_showed():
    states = json.loads((FIXTURES / "format-2.states.json").read_text())
    assert states.keys() == EXPORT_2.streams.keys()
    for run, state in states.items():
        assert (
            with_later_fields(state).items()
            <= state_of(EXPORT_2.history(run).state).to_json().items()
        )


def test_nothing_that_format_1_stored_asks_for_a_higher_format():
    for stored in (EXPORT, RELEASED, ARCHIVE):
        assert {stored.verified(stream).required_format() for stream in stored.streams} == {1}


def test_every_stored_definition_written_again_has_the_same_text_and_digest(stored):
    for digest, text in stored.definitions.items():
        parts = decode(text)
        definition, _ = validate(parts["workflow"])
        plan = Plan(definition, parts["children"], parts["parameters"])
        assert (plan.text, plan.digest) == (text, digest)


def test_every_stored_stream_verifies_and_every_run_replays(stored):
    for stream, events in stored.streams.items():
        assert stored.verified(stream).head == events[-1].hash
        if RUN_ID.fullmatch(stream):
            assert replay(stored.history(stream)).problem is None


def test_the_export_folds_to_the_states_and_items_that_its_release_showed():
    states = json.loads((FIXTURES / "format-1.states.json").read_text())
    for run, state in states.items():
        assert (
            with_later_fields(state).items()
            <= state_of(EXPORT.history(run).state).to_json().items()
        )
    items = json.loads((FIXTURES / "format-1.items.json").read_text())
    rows = EXPORT.verified("items").rows
    assert {row["id"]: row for row in items} == {key: to_json(row) for key, row in rows.items()}


def test_the_namespace_folds_to_the_states_that_its_release_showed():
    replies = json.loads((NAMESPACE / "expected.json").read_text())["replies"]
    for run in filter(RUN_ID.fullmatch, RELEASED.streams):
        assert state_of(RELEASED.history(run).state).to_json() == with_later_fields(
            replies[f"/runs/{run}"]
        )
