"""Carries out what triggers request: starts, exactly once, and shell commands, at least once."""

from collections.abc import Iterable
from datetime import timedelta

from ...domain.errors import NotFoundError, StoreError
from ...domain.items.ledger import TriggerLedger
from ...domain.items.schema import ITEMS
from ...domain.items.shell import ShellCommand, variable_name
from ...domain.items.state import ItemsState, TriggerStart
from ..commit.shared_streams import SharedStreams
from ..outbox.starts import StartRelay
from ..ports.shell import Shell
from ..trigger_registry import TriggerRegistry

Effect = TriggerLedger.EffectRequested

COMMAND_TIMEOUT_SECONDS = 30.0
# After this long a claimed command must have ended, so its process is taken to have died.
_CLAIM_LIFETIME = timedelta(seconds=COMMAND_TIMEOUT_SECONDS + 5)


class TriggerEffects:
    """Runs effects after the commit that requested them. Any process may finish what is left."""

    def __init__(
        self, shared: SharedStreams, triggers: TriggerRegistry, shell: Shell, starts: StartRelay
    ) -> None:
        self._shared = shared
        self._triggers = triggers
        self._shell = shell
        self._starts = starts

    def claim(self, state: ItemsState, positions: Iterable[int]) -> list[Effect]:
        """Return the effects that this process can carry out now. It is part of a decision.

        Commands run one after another, so only the first of them is claimed in this commit.
        """
        effects = [state.ledger.effects[position] for position in positions]
        effects = [effect for effect in effects if self._is_available(state, effect)]
        if first_command := next((effect for effect in effects if effect.command), None):
            state.ledger.claim_effect(first_command.position)
        return effects

    async def carry_out(self, effects: list[Effect], actor: str) -> list[str]:
        """Carry out what `claim` gave, in order, and return what went wrong."""
        first_command = next((effect for effect in effects if effect.command), None)
        warnings = []
        for effect in effects:
            try:
                if effect.command:
                    error = await self._run_command(effect, actor, effect is first_command)
                else:
                    error = await self._start(effect, actor)
            except (NotFoundError, StoreError) as obstacle:
                error = f"it will be tried again: {obstacle}"
            if error:
                warnings.append(f"trigger {effect.cause['trigger']}: {error}")
        return warnings

    async def carry_out_leftovers(self, actor: str) -> list[str]:
        """Carry out the effects that earlier processes did not, and return what went wrong."""

        def claim_all(state: ItemsState) -> list[Effect]:
            return self.claim(state, sorted(state.ledger.effects))

        return await self.carry_out(await self._shared.change(ITEMS, claim_all, actor), actor)

    async def _start(self, effect: Effect, actor: str) -> str | None:
        start = TriggerStart.of(effect)
        delivery = await self._starts.deliver([start], actor)
        delivery.raise_if_unregistered()
        return delivery.acknowledged[start]

    async def _run_command(self, effect: Effect, actor: str, is_claimed: bool) -> str | None:
        def claim_this(state: ItemsState) -> bool:
            is_unfinished = effect.position in state.ledger.effects
            return is_unfinished and bool(self.claim(state, [effect.position]))

        if not is_claimed and not await self._shared.change(ITEMS, claim_this, actor):
            return None
        command = self._own_command(effect)
        assert command
        variables = {variable_name(index): text for index, text in enumerate(effect.values or ())}
        error = await self._shell(command.script, variables, COMMAND_TIMEOUT_SECONDS)

        def finish(state: ItemsState) -> None:
            state.ledger.finish_effect(effect.position, run=None, error=error)

        await self._shared.change(ITEMS, finish, actor)
        return error

    def _is_available(self, state: ItemsState, effect: Effect) -> bool:
        if not effect.command:
            return True
        claimed_at = state.ledger.claims.get(effect.position)
        if claimed_at and state.now < claimed_at + _CLAIM_LIFETIME:
            return False
        return self._own_command(effect) is not None

    def _own_command(self, effect: Effect) -> ShellCommand | None:
        """Return the command from this process's own file. Nothing from the store is ever run."""
        own = self._triggers.own
        if own is None:
            return None
        for trigger in own.triggers.triggers:
            if trigger.digest == effect.command:
                return trigger.command
        return None
