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

NO_HASH = "0" * 64
"""The previous hash of the first event in a stream."""


class StoredEvent(NamedTuple):
    """An event as text, exactly as it was hashed. `task` is empty for a run's own event."""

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
    """Return the compact JSON that an event's hash covers: every field except the hash."""
    # This runs for every event, so it is written by hand. `data` is JSON already, and `run`, `time`
    # and `kind` never need escaping.
    task_json = encode_basestring(task) if task else "null"
    return (
        f'{{"run":"{run}","position":{position},"time":"{time}","type":"{kind}",'
        f'"task":{task_json},"actor":{encode_basestring(actor)},"data":{data}}}'
    )


def chain_hash(previous: str, text: str, audit_key: bytes | None) -> str:
    """Return the SHA-256 of the previous hash and `text`, or their HMAC if there is a key."""
    message = (previous + text).encode()
    if audit_key:
        return hmac.digest(audit_key, message, "sha256").hex()
    return sha256(message).hexdigest()


def parse_hash(text: str) -> str:
    """Return a hash that a user gave, in lower case, or raise `InputError`."""
    digest = str(text).strip().lower()
    if not re.fullmatch(r"[0-9a-f]{64}", digest):
        raise InputError(f"{quote(text)} is not a hash. Give all 64 digits that verify printed.")
    return digest


def event_line(run: str, event: StoredEvent) -> str:
    """Return the line of JSON that `history` and `export` print."""
    position, time, event_type, task, actor, data, digest = event
    text = hashed_text(run, position, time, event_type, task, actor, data)
    unclosed = text.removesuffix("}")
    return f'{unclosed},"hash":"{digest}"}}'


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
        return {
            "run": self.run,
            "position": self.position,
            "time": format_time(self.time),
            "type": self.type,
            "task": self.task,
            "actor": self.actor,
            "data": self.data,
            "hash": self.hash,
        }


def decode_event(run: str, stored: StoredEvent) -> Event:
    """Return a stored event with its time and data decoded."""
    position, time, event_type, task, actor, data, digest = stored
    moment = datetime.fromisoformat(time)
    return Event(run, position, moment, event_type, task or None, actor, decode(data), digest)


def is_after(event: StoredEvent, moment: int | datetime | None) -> bool:
    """Tell whether an event came after a position or a time. With `None`, the answer is no."""
    if moment is None:
        return False
    if isinstance(moment, datetime):
        return event.time > format_time(moment)
    return event.position > moment
