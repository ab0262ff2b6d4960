"""One entity's stream, folded, and the decisions that need no code of the user's."""

from dataclasses import dataclass
from datetime import datetime

from rpds import HashTrieMap

from ..aggregate import Aggregate
from ..errors import Refuse
from ..formats import FORMAT_2
from ..ids import derive_id
from ..owed_start import OwedStart
from ..snapshots import SnapshotStream
from ..times import format_time
from ..values import JsonObject
from .entity import Effect, StoredEntity, Timer
from .requests import Outcome, Request, type_of_stream

# Folding this much of a snapshot takes about as long as folding one event.
_BYTES_PER_EVENT = 500


class FoldedEntity(SnapshotStream):
    """The stream of one key of one type."""

    snapshot_class = StoredEntity.SnapshotTaken
    # There are many entities, so a process often meets one that it has yet to fold.
    events_per_snapshot = 100

    entity: StoredEntity

    def __init__(self, stream_id: str, audit_key: bytes | None = None) -> None:
        super().__init__(stream_id, audit_key)
        self.format = FORMAT_2
        self.type = type_of_stream(stream_id)

    def accept(self, request: Request, outcome: Outcome) -> None:
        """Record a command that takes effect."""
        self.entity.trigger_event(
            StoredEntity.Commanded,
            **_fields_of(request),
            reply=outcome.reply,
            changes=outcome.changes or None,
            effects=outcome.effects or None,
            timers=outcome.timers or None,
        )

    def refuse(self, request: Request, refusal: Refuse) -> None:
        """Record a command that was sent, and changes nothing."""
        self.entity.trigger_event(
            StoredEntity.Refused, **_fields_of(request), code=refusal.code, message=refusal.message
        )

    def erase(self, reason: str) -> int:
        """Forget all, unless that has been done, and return the position of what may stay."""
        if self.entity.key is not None:
            self.entity.trigger_event(StoredEntity.Erased, reason=reason)
            self.take_snapshot()
        return self.snapshot_position

    def due_timer(self, name: str, position: int) -> Request | None:
        """Return the command of a timer that was set at a position, if that is to be given now."""
        entity = self.entity
        timer = entity.timers.get(name)
        if not timer or timer.position != position or entity.is_paused:
            return None
        if timer.due > format_time(self.now):
            return None
        sender = {"timer": name, "position": position}
        return Request(self.type, entity.key or "", timer.command, timer.arguments, sender=sender)

    def owed_effects(self) -> list[Effect]:
        """Return the effects that are to happen now, oldest first."""
        owed = self.entity.owed
        return [] if self.entity.is_paused else [owed[place] for place in sorted(owed)]

    def abandon_work(self, reason: str) -> None:
        """Hold back its timers and effects, until somebody resumes it."""
        self.entity.pause()

    def _aggregate(self, name: str) -> Aggregate | None:
        return None if name else self.entity

    def _clear(self) -> None:
        self.entity = self._root = self._new(StoredEntity, self.id)

    def _weight(self) -> int:
        return self.snapshot_size // _BYTES_PER_EVENT

    def _dump(self) -> JsonObject:
        entity = self.entity
        return {
            "key": entity.key,
            "fields": entity.fields,
            "timers": {name: list(entity.timers[name]) for name in sorted(entity.timers)},
            "owed": [list(entity.owed[place]) for place in sorted(entity.owed)],
            "refusals": entity.refusals,
            "last_refusal": entity.last_refusal,
            "paused": entity.is_paused,
            "erasure": entity.erasure,
        }

    def _restore(self, state: JsonObject) -> None:
        entity = self.entity
        entity.key = state["key"]
        entity.fields = state["fields"]
        entity.timers = HashTrieMap({name: Timer(*one) for name, one in state["timers"].items()})
        effects = [Effect(*one) for one in state["owed"]]
        entity.owed = HashTrieMap({(one.position, one.number): one for one in effects})
        entity.refusals = state["refusals"]
        entity.last_refusal = state["last_refusal"]
        entity.is_paused = state["paused"]
        entity.erasure = state["erasure"]
        entity.requests_since = entity.earlier_requests_since = self.position + 1


@dataclass(frozen=True, eq=False, kw_only=True)
class EntityStart(OwedStart):
    """The start that a command has asked for."""

    effect: Effect

    @classmethod
    def of(cls, stream: str, effect: Effect) -> "EntityStart":
        """Return the start that an effect stands for."""
        return cls(
            stream=stream,
            run=effect_id(stream, effect),
            workflow=effect.fields["start"],
            input=effect.fields["input"],
            key=None,
            cause={"entity": stream, "position": effect.position},
            requested_at=datetime.fromisoformat(effect.time),
            effect=effect,
        )

    def acknowledge(self, state: FoldedEntity, refusal: str | None) -> None:
        """Take the effect off the entity's list."""
        state.entity.acknowledge(self.effect, refusal)


def effect_id(stream: str, effect: Effect) -> str:
    """Return the id by which an effect's repeats are known."""
    return derive_id(stream, effect.position, effect.number, effect.time)


def sent_request(stream: str, effect: Effect) -> Request:
    """Return the command that an effect sends."""
    fields = effect.fields
    return Request(
        type=fields["send"],
        key=fields["key"],
        command=fields["command"],
        arguments=fields["arguments"],
        id=effect_id(stream, effect),
        sender={"entity": stream, "position": effect.position},
        since=effect.time,
    )


def _fields_of(request: Request) -> JsonObject:
    return {
        "key": request.key,
        "command": request.command,
        "arguments": request.arguments or None,
        "request": request.id,
        "sender": request.sender,
    }
