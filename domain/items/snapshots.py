"""The stored form of items and of the trigger ledger in a snapshot."""

from datetime import datetime

from rpds import HashTrieMap, HashTrieSet

from ..times import format_time
from ..values import JsonObject
from .ledger import TriggerLedger
from .reactions import RecentReactions
from .schema import ITEM_FIELDS, Row, from_json


def restore_row(fields: JsonObject) -> Row:
    """Return an item's fields from what `to_json` made of them."""
    row = from_json(fields)
    for name in ("createdAt", "updatedAt"):
        row[name] = datetime.fromisoformat(row[name])
    return {name: row[name] for name in ITEM_FIELDS}


def dump_ledger(ledger: TriggerLedger) -> JsonObject:
    """Return what a snapshot holds of the ledger."""
    return {
        "loaded": sorted(ledger.loaded_sets),
        "ticks": {digest: format_time(time) for digest, time in sorted(ledger.ticks.items())},
        "reactions": ledger.reactions.to_json(),
        "effects": [ledger.effects[position].to_snapshot() for position in sorted(ledger.effects)],
        "claims": [[at, format_time(time)] for at, time in sorted(ledger.claims.items())],
    }


def restore_ledger(ledger: TriggerLedger, state: JsonObject) -> None:
    """Fill a new ledger from what `dump_ledger` returned."""
    parse = datetime.fromisoformat
    effects = [TriggerLedger.EffectRequested.from_snapshot(ledger, one) for one in state["effects"]]
    ledger.loaded_sets = HashTrieSet(state["loaded"])
    ledger.ticks = HashTrieMap({digest: parse(time) for digest, time in state["ticks"].items()})
    ledger.reactions = RecentReactions.from_json(state["reactions"])
    ledger.effects = HashTrieMap({effect.position: effect for effect in effects})
    ledger.claims = HashTrieMap({position: parse(time) for position, time in state["claims"]})
