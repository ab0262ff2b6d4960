"""The lines of an export, written and read. Reading checks all of it, and runs none of it."""

from collections.abc import Iterable, Iterator
from typing import Any

from ...domain.definitions.plan import Plan
from ...domain.errors import HistoryError, InputError
from ...domain.events import FORMAT, StoredEvent, event_line
from ...domain.ids import is_stream_id
from ...domain.runs.state import pinned_digest
from ...domain.values import Json, encode
from ..history import History
from .verification import StreamVerifier

_EVENT_FIELDS = {"run", "position", "time", "type", "task", "actor", "data", "hash"}
_PLAIN, _KEYED = "sha256", "hmac-sha256"


class ExportWriter:
    """Yields the lines of one export. Each run, and the whole, ends in a line that says so."""

    def __init__(self, keyed: bool) -> None:
        self._keyed = keyed
        self._definitions: set[str] = set()
        self.runs = 0

    def opening(self) -> str:
        """Return the first line."""
        return encode(
            {"wakeline": "export", "format": FORMAT, "chain": _KEYED if self._keyed else _PLAIN}
        )

    def definitions(self, plan: Plan) -> Iterator[str]:
        """Yield the definitions that a run pins, unless they have been written."""
        if plan.digest not in self._definitions:
            for digest, member in plan.family().items():
                if digest not in self._definitions:
                    self._definitions.add(digest)
                    yield f'{{"definition":"{digest}","content":{member.text}}}'

    def events(self, run: str, events: Iterable[StoredEvent]) -> Iterator[str]:
        """Yield some of a run's events."""
        return (event_line(run, event) for event in events)

    def end_of_run(self, run: str, last: StoredEvent) -> str:
        """Return the line that follows a run's last event."""
        self.runs += 1
        return encode({"end": run, "events": last.position, "head": last.hash})

    def whole(self, history: History) -> Iterator[str]:
        """Yield all the lines of one run."""
        yield from self.definitions(history.plan)
        yield from self.events(history.run, history.events)
        yield self.end_of_run(history.run, history.events[-1])

    def closing(self) -> str:
        """Return the last line."""
        return encode({"end": "export", "runs": self.runs})


class ExportReader:
    """Takes an export's lines one at a time. Several exports may follow one another."""

    def __init__(self, audit_key: bytes | None, vouches: bool = True) -> None:
        self._key = audit_key
        self._vouches = vouches
        """Whether the chain must be of this process's kind. Otherwise any may be looked at."""
        self._plans: dict[str, Plan] = {}
        self._runs: int | None = None
        """How many runs the export that is open has had."""
        self.is_export = self.keyed = False
        self.audit: StreamVerifier | None = None
        """That of the run which is being read."""

    def take(self, line: Json) -> StoredEvent | StreamVerifier | None:
        """Return an event, or the audit of a run that is now whole. Raise if the line is wrong."""
        kind = line.keys() if isinstance(line, dict) else set[str]()
        if "wakeline" in kind and self._runs is None:
            self._open(line)
        elif not self.is_export:
            raise InputError('this is not an export. Make one with "wakeline export RUN".')
        elif self._runs is None:
            raise HistoryError("there is more after the end of the export.")
        elif kind == _EVENT_FIELDS:
            return self._event(line)
        elif kind == {"end", "events", "head"} and self.audit:
            return self._end_of_run(self.audit, line)
        elif self.audit:
            raise self.audit.fault("this line is not that event, nor the end of the run")
        elif kind == {"definition", "content"}:
            self._definition(line)
        elif kind == {"end", "runs"}:
            if line["runs"] != self._runs:
                raise HistoryError(
                    f"the export had {line['runs']} runs, and {self._runs} are left."
                )
            self._runs = None
        else:
            raise HistoryError("this line is no definition, first event or end of an export.", 1)
        return None

    def finish(self) -> None:
        """Raise unless the lines have ended where an export does."""
        if self.audit:
            raise self.audit.fault("the export is cut short here")
        if not self.is_export:
            raise InputError('the file is empty. Make an export with "wakeline export RUN".')
        if self._runs is not None:
            raise HistoryError("the export is cut short: its last line is missing.")

    def _open(self, line: dict[str, Any]) -> None:
        version = line.get("format")
        if type(version) is not int or not 1 <= version <= FORMAT:
            raise InputError(
                f"the export is in format {version}, and this wakeline reads up to format "
                f"{FORMAT}. Upgrade wakeline."
            )
        self._runs, self.is_export, self.keyed = 0, True, line.get("chain") == _KEYED
        if self.keyed and not self._key and self._vouches:
            raise HistoryError("its hashes were made with an audit key. Set WAKELINE_AUDIT_KEY.")

    def _definition(self, line: dict[str, Any]) -> None:
        if str(line["definition"]) not in self._plans:
            plan = Plan.from_text(encode(line["content"]))
            if plan.digest != line["definition"]:
                raise HistoryError("this definition does not match its digest, so it was changed.")
            self._plans[plan.digest] = plan

    def _event(self, line: dict[str, Any]) -> StoredEvent:
        run, task = line["run"], line["task"]
        if not self.audit:
            if not isinstance(run, str) or not is_stream_id(run):
                raise HistoryError("the event at position 1 names no valid run.", 1)
            self.audit = StreamVerifier(run, self._key if self.keyed or self._vouches else None)
        audit = self.audit
        texts = (line["time"], line["type"], "" if task is None else task, line["actor"])
        if run != audit.state.id:
            raise audit.fault("an event of another run stands there")
        if task == "" or type(line["position"]) is not int or {*map(type, texts)} != {str}:
            raise audit.fault("one of its fields was changed")
        try:
            event = StoredEvent(line["position"], *texts, encode(line["data"]), str(line["hash"]))
            # Without the key, a keyed export can still be looked at, though not vouched for.
            if self._key or not self.keyed:
                audit.check_link(event)
        except (ValueError, RecursionError):
            raise audit.fault("it holds what wakeline never writes") from None
        audit.accept(event, self._plan(audit, pinned_digest(event)) if audit.needs_plan else None)
        return event

    def _plan(self, audit: StreamVerifier, digest: str) -> Plan:
        if digest not in self._plans:
            raise audit.fault("the definition that it pins is not in the export")
        plan = self._plans[digest]
        for child in plan.children.values():
            if child not in plan.included:
                plan.included[child] = self._plan(audit, child)
        return plan

    def _end_of_run(self, audit: StreamVerifier, line: dict[str, Any]) -> StreamVerifier:
        state = audit.state
        if (line["end"], line["events"], line["head"]) != (state.id, state.position, state.head):
            raise audit.fault("the export says that the run ends otherwise, so events are missing")
        self.audit, self._runs = None, (self._runs or 0) + 1
        return audit
