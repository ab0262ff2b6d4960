"""Carries out what follows a commit of items: starts, exactly once, and commands, at least once."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Protocol

from ...domain.errors import NotFoundError, StoreError
from ...domain.ids import derive_id
from ...domain.items.item import EffectClaimed, EffectFinished, EffectRequested
from ...domain.items.schema import ITEMS
from ...domain.items.shell import ShellCommand, variable
from ...domain.items.state import ItemsState
from ...domain.times import format_time

if TYPE_CHECKING:
    from ..engine import Engine

COMMAND_LIMIT = 30.0
_CLAIM = timedelta(seconds=COMMAND_LIMIT + 5)


class Shell(Protocol):
    """Runs the commands of triggers."""

    async def __call__(self, script: str, variables: Mapping[str, str], limit: float) -> str | None:
        """Run a script for at most so many seconds, and return why it failed if it did."""


def claim_own(
    engine: "Engine", board: ItemsState, positions: Iterable[int]
) -> list[EffectRequested]:
    """Return the effects that this process can carry out now, claiming the commands among them."""
    ledger, mine = board.ledger, list[EffectRequested]()
    for position in positions:
        effect, claimed = ledger.effects[position], ledger.claims.get(position)
        if effect.command:
            if not _own_command(engine, effect) or (claimed and board.now < claimed + _CLAIM):
                continue
            # Commands run one after another, so only the next is claimed with this commit.
            if not any(one.command for one in mine):
                board.record(ledger, EffectClaimed, requested=position)
        mine.append(effect)
    return mine


def _own_command(engine: "Engine", effect: EffectRequested) -> ShellCommand | None:
    own = engine.rulebook.own
    matching = (
        one.command
        for one in (own.triggers.triggers if own else ())
        if one.digest == effect.command
    )
    return next(matching, None)


async def carry_out(engine: "Engine", effects: list[EffectRequested]) -> list[str]:
    """Carry out effects in order, and return what went wrong. What could not be done yet stays."""
    warnings, has_claim = [], True
    for effect in effects:
        try:
            if command := _own_command(engine, effect):
                claim = partial(_claim, engine, effect)
                if not (has_claim or await engine.decide_on(ITEMS, ItemsState, claim)):
                    continue
                values = {variable(index): text for index, text in enumerate(effect.values or ())}
                run, has_claim = None, False
                error = await engine.shell(command.script, values, COMMAND_LIMIT)
            else:
                run, error = await _start(engine, effect)
            await engine.decide_on(ITEMS, ItemsState, partial(_finish, effect, run, error))
        except (NotFoundError, StoreError) as obstacle:
            error = f"it will be tried again: {obstacle}"
        if error:
            warnings.append(f"trigger {effect.cause['trigger']}: {error}")
    return warnings


async def _start(engine: "Engine", effect: EffectRequested) -> tuple[str | None, str | None]:
    # The id follows from the request, so that however often it is carried out there is one run.
    run = derive_id("effect", effect.position, format_time(effect.timestamp))
    cause = {name: effect.cause[name] for name in ("trigger", "depth")} | {
        "position": effect.position
    }
    refusal = await engine.start_owed(run, effect.workflow or "", effect.input or {}, None, cause)
    return None if refusal else run, refusal


def _claim(engine: "Engine", effect: EffectRequested, board: ItemsState) -> bool:
    return effect.position in board.ledger.effects and bool(
        claim_own(engine, board, [effect.position])
    )


def _finish(effect: EffectRequested, run: str | None, error: str | None, board: ItemsState) -> None:
    if effect.position in board.ledger.effects:
        board.record(board.ledger, EffectFinished, requested=effect.position, run=run, error=error)
