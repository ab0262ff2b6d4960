"""Events as they are stored and shown, and the hash chain that links them."""

import hmac
import re
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from json.encoder import encode_basestring
from typing import NamedTuple

from .errors import InputError
from .times import format_time
from .values import JsonObject, decode
from .wording import quote

FORMAT = 1
"""The version of all that is stored: events, definitions, keys and exports."""

NO_HASH = "0" * 64
"""What stands before the first event of a stream."""


class StoredEvent(NamedTuple):
    """An event as text, exactly as it was hashed. `task` is empty for an event of the run."""

    position: int
    time: str
    type: str
    task: str
    actor: str
    data: str
    hash: str


def hashed_text(
    run: str, position: int, time: str, kind: str, task: str, actor: str, data: str
) -> str:
    """Return the compact JSON that an event's hash covers: all of the event but the hash."""
    return (
        f'{{"run":"{run}","position":{position},"time":"{time}","type":"{kind}",'
        f'"task":{encode_basestring(task) if task else "null"},'
        f'"actor":{encode_basestring(actor)},"data":{data}}}'
    )


def chain_hash(previous: str, text: str, audit_key: bytes | None) -> str:
    """Return the hash that covers `text` and the hash before it."""
    message = (previous + text).encode()
    if audit_key:
        return hmac.digest(audit_key, message, "sha256").hex()
    return sha256(message).hexdigest()


def parse_hash(text: str) -> str:
    """Return a hash that a user gave, or raise `InputError`."""
    if not re.fullmatch(r"[0-9a-f]{64}", found := str(text).strip().lower()):
        raise InputError(f"{quote(text)} is not a hash. Give all 64 digits that verify printed.")
    return found


def event_line(run: str, event: StoredEvent) -> str:
    """Return the line of JSON that `history` and `export` print."""
    return f'{hashed_text(run, *event[:-1])[:-1]},"hash":"{event.hash}"}}'


@dataclass(frozen=True, slots=True)
class Event:
    """One recorded transition of a run or of one of its tasks."""

    run: str
    position: int
    time: datetime
    type: str
    task: str | None
    actor: str
    data: JsonObject
    hash: str

    def to_json(self) -> JsonObject:
        """Return the event as `wakeline history --json` prints it."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {**fields, "time": format_time(self.time)}


def decode_event(run: str, stored: StoredEvent) -> Event:
    """Decode a stored event for a reader."""
    position, time, kind, task, actor, data, digest = stored
    moment = datetime.fromisoformat(time)
    return Event(run, position, moment, kind, task or None, actor, decode(data), digest)


def is_after(event: StoredEvent, moment: int | datetime | None) -> bool:
    """Tell whether an event came after a position or a time. None came after the present."""
    if isinstance(moment, datetime):
        return event.time > format_time(moment)
    return moment is not None and event.position > moment
