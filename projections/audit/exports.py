"""The export format: how its lines are written, and how they are read and checked.

An export is JSON Lines:

    {"wakeline": "export", "format": 1, "chain": "sha256"}    the header
    {"definition": DIGEST, "content": {...}}                  before the first run that pins it
    {"run": ID, "position": 1, ...}                           each event of a run
    {"end": ID, "events": 12, "head": HASH}                   after the run's last event
    {"end": "export", "runs": 1}                              the footer

The two kinds of `end` line make it possible to detect an export that was cut short. Reading an
export never imports or executes anything that it names.
"""

from collections.abc import Iterable, Iterator

from ...domain.definitions.plan import Plan
from ...domain.errors import HistoryError, InputError
from ...domain.events import StoredEvent, event_line
from ...domain.formats import FORMAT_1, LATEST_FORMAT
from ...domain.ids import is_stream_id
from ...domain.runs.state import pinned_digest
from ...domain.values import Json, JsonObject, encode
from ...domain.wording import quote
from ..history import History
from .verification import StreamVerifier

# A line's keys show which kind of line it is.
_DEFINITION_KEYS = {"definition", "content"}
_EVENT_KEYS = {"run", "position", "time", "type", "task", "actor", "data", "hash"}
_END_OF_RUN_KEYS = {"end", "events", "head"}
_FOOTER_KEYS = {"end", "runs"}

_PLAIN_CHAIN = "sha256"
_KEYED_CHAIN = "hmac-sha256"


class ExportWriter:
    """Makes the lines of one export. `keyed` says whether its hashes use an audit key."""

    def __init__(self, keyed: bool, format: int) -> None:
        self._format = format
        self.runs = 0
        """How many runs have been written to their end."""
        self._chain = _KEYED_CHAIN if keyed else _PLAIN_CHAIN
        self._written_digests: set[str] = set()

    def header(self) -> str:
        """Return the header, which is the first line."""
        return encode({"wakeline": "export", "format": self._format, "chain": self._chain})

    def definitions(self, plan: Plan) -> Iterator[str]:
        """Yield a line for a plan and for each plan that it includes, unless it has one already."""
        if plan.digest in self._written_digests:
            return
        for digest, member in plan.family().items():
            if digest not in self._written_digests:
                self._written_digests.add(digest)
                # The stored text goes in unchanged, because the digest covers its exact bytes.
                yield f'{{"definition":"{digest}","content":{member.text}}}'

    def events(self, run: str, events: Iterable[StoredEvent]) -> Iterator[str]:
        """Yield a line for each of these events of a run."""
        for event in events:
            yield event_line(run, event)

    def end_of_run(self, run: str, last: StoredEvent) -> str:
        """Count a run as written, and return the line that follows its last event."""
        self.runs += 1
        return encode({"end": run, "events": last.position, "head": last.hash})

    def run_lines(self, history: History) -> Iterator[str]:
        """Yield all the lines of one run: its definitions, its events and its end."""
        yield from self.definitions(history.plan)
        yield from self.events(history.run, history.events)
        yield self.end_of_run(history.run, history.events[-1])

    def footer(self) -> str:
        """Return the footer, which is the last line."""
        return encode({"end": "export", "runs": self.runs})


class ExportReader:
    """Reads and verifies an export line by line. Several exports may follow one another.

    A `strict` reader accepts only hashes that were made with `audit_key`, or with no key if that is
    None. Any other reader is for looking at runs: it also accepts hashes that were made with no
    key, and if it has no key it does not check the hashes that need one.
    """

    def __init__(self, audit_key: bytes | None, strict: bool = True) -> None:
        self.is_export = False
        """Whether a header has been read."""
        self.keyed = False
        """Whether the latest header says that the hashes were made with an audit key."""
        self.audit: StreamVerifier | None = None
        """The verifier of the run that is being read. It is None between runs."""
        self._audit_key = audit_key
        self._strict = strict
        self._plans: dict[str, Plan] = {}
        self._awaiting_footer = False
        self._runs_since_header = 0

    def take(self, line: Json) -> StoredEvent | StreamVerifier | None:
        """Read one parsed line, or raise `HistoryError` or `InputError` if it is wrong.

        Return the event for an event's line, the run's verifier for the end of a run, and None for
        any other line.
        """
        keys = line.keys() if isinstance(line, dict) else set[str]()
        if not self._awaiting_footer:
            if "wakeline" in keys:
                self._read_header(line)
                return None
            if self.is_export:
                raise HistoryError("there is more after the end of the export.")
            raise InputError('this is not an export. Make one with "wakeline export RUN".')

        if keys == _EVENT_KEYS:
            return self._read_event(line)
        if self.audit:
            if keys == _END_OF_RUN_KEYS:
                return self._read_end_of_run(self.audit, line)
            raise self.audit.damage_error("this line is neither an event nor the end of the run")

        if keys == _DEFINITION_KEYS:
            self._read_definition(line)
        elif keys == _FOOTER_KEYS:
            self._read_footer(line)
        else:
            raise HistoryError("this line is not a definition, an event or an export's end.", 1)
        return None

    def finish(self) -> None:
        """Raise unless the last line that was read is a footer."""
        if self.audit:
            raise self.audit.damage_error("the export is cut short here")
        if not self.is_export:
            raise InputError('the file is empty. Make an export with "wakeline export RUN".')
        if self._awaiting_footer:
            raise HistoryError("the export is cut short: its last line is missing.")

    def _read_header(self, line: JsonObject) -> None:
        _check_format(line)
        self.is_export = True
        self.keyed = line.get("chain") == _KEYED_CHAIN
        self._awaiting_footer = True
        self._runs_since_header = 0
        if self._strict and self._lacks_audit_key():
            raise HistoryError("its hashes were made with an audit key. Set WAKELINE_AUDIT_KEY.")

    def _read_definition(self, line: JsonObject) -> None:
        if str(line["definition"]) in self._plans:
            return
        plan = Plan.from_text(encode(line["content"]))
        if plan.digest != line["definition"]:
            raise HistoryError("this definition does not match its digest, so it was changed.")
        self._plans[plan.digest] = plan

    def _read_event(self, line: JsonObject) -> StoredEvent:
        if self.audit is None:
            self.audit = self._new_verifier(line["run"])
        verifier = self.audit
        if line["run"] != verifier.state.id:
            raise verifier.damage_error("an event of another run stands there")
        if problem := _integer_problem(line, "position"):
            raise verifier.damage_error(f"its {problem}")
        if not _has_valid_field_types(line):
            raise verifier.damage_error("one of its fields was changed")
        try:
            event = _stored_event(line)
            if not self._lacks_audit_key():
                verifier.check_link(event)
        except (ValueError, RecursionError):
            # The line holds something that cannot be encoded, such as half a surrogate pair.
            raise verifier.damage_error("it holds a value that wakeline never writes") from None
        plan = None
        if verifier.needs_plan:
            plan = self._pinned_plan(verifier, pinned_digest(event))
        verifier.accept(event, plan)
        return event

    def _read_end_of_run(self, verifier: StreamVerifier, line: JsonObject) -> StreamVerifier:
        state = verifier.state
        if line != {"end": state.id, "events": state.position, "head": state.head}:
            cause = "the export says that the run ends otherwise, so events are missing"
            raise verifier.damage_error(_integer_problem(line, "events") or cause)
        if problem := verifier.result().problem:
            raise HistoryError(problem, state.position + 1)
        self.audit = None
        self._runs_since_header += 1
        return verifier

    def _read_footer(self, line: JsonObject) -> None:
        if line["runs"] != self._runs_since_header:
            cause = f"the export had {line['runs']} runs, and {self._runs_since_header} are left"
            raise HistoryError(f"{_integer_problem(line, 'runs') or cause}.")
        self._awaiting_footer = False

    def _lacks_audit_key(self) -> bool:
        return self.keyed and not self._audit_key

    def _new_verifier(self, run: Json) -> StreamVerifier:
        if not isinstance(run, str) or not is_stream_id(run):
            raise HistoryError("the event at position 1 names no valid run.", 1)
        # A strict reader uses its key whatever the header says. Otherwise anybody could forge a
        # run, by hashing it without a key and changing the header to match.
        if self._strict or self.keyed:
            return StreamVerifier(run, self._audit_key)
        return StreamVerifier(run, None)

    def _pinned_plan(self, verifier: StreamVerifier, digest: str) -> Plan:
        """Return the plan with a digest, with the plans of its child workflows attached."""
        if digest not in self._plans:
            raise verifier.damage_error("the definition that it pins is not in the export")
        plan = self._plans[digest]
        for child_digest in plan.children.values():
            if child_digest not in plan.included:
                plan.included[child_digest] = self._pinned_plan(verifier, child_digest)
        return plan


def _check_format(header: JsonObject) -> None:
    cure = "Undo any change to this line, or export again."
    if header.get("wakeline") == "backup":
        raise InputError('this is a backup, and not an export. "wakeline restore" reads it.')
    if "format" not in header:
        raise InputError(f'the export has no "format". {cure}')
    if problem := _integer_problem(header, "format"):
        raise InputError(f"{problem}. {cure}")
    version = header["format"]
    if version < FORMAT_1:
        raise InputError(f"there is no format {version}. {cure}")
    if version > LATEST_FORMAT:
        raise InputError(
            f"the export is in format {version}, and this wakeline reads up to format "
            f"{LATEST_FORMAT}. Upgrade wakeline."
        )


def _integer_problem(line: JsonObject, key: str) -> str | None:
    value = line[key]
    if isinstance(value, int) and not isinstance(value, bool):
        return None
    return f'"{key}" must be a whole number, not {quote(value)}'


def _has_valid_field_types(line: JsonObject) -> bool:
    """Return whether the text fields of an event's line have the types that `event_line` writes."""
    task = line["task"]
    # "No task" is written as null. An empty name would give the same hash, so it is refused here.
    if task is not None and (not isinstance(task, str) or task == ""):
        return False
    return all(isinstance(line[key], str) for key in ("time", "type", "actor"))


def _stored_event(line: JsonObject) -> StoredEvent:
    return StoredEvent(
        position=line["position"],
        time=line["time"],
        type=line["type"],
        task=line["task"] or "",
        actor=line["actor"],
        data=encode(line["data"]),
        hash=str(line["hash"]),
    )
