"""What can be asked of many runs at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...domain.definitions.limits import checked_rate
from ...domain.definitions.plan import Plan
from ...domain.errors import HistoryError, InputError, RefusedError
from ...domain.ids import check_key
from ...domain.statuses import RUN_ACTIVE, RUN_ENDED, RUN_RETRYABLE, RUN_UNFINISHED, RunStatus
from ...domain.wording import choices, quote

REFUSALS = (HistoryError, InputError, RefusedError)
"""The errors by which one run refuses an action. They hold up no other run."""


class _Action(NamedTuple):
    statuses: tuple[RunStatus, ...]
    """Those of the runs that it is for."""
    options: tuple[str, ...] = ()
    required: str | None = None


ACTIONS = {
    "retry": _Action(RUN_RETRYABLE, ("set", "to", "again")),
    "cancel": _Action(RUN_UNFINISHED, ("force",)),
    "pause": _Action(RUN_ACTIVE),
    "resume": _Action((RunStatus.PAUSED,), ("retry",)),
    "signal": _Action(RUN_UNFINISHED, ("signal", "payload", "signal_key"), required="signal"),
    "migrate": _Action(RUN_UNFINISHED, ("to",), required="to"),
    "erase": _Action(tuple(RUN_ENDED), ("reason",), required="reason"),
}
"""Each action, by its name."""


@dataclass(frozen=True)
class BulkRequest:
    """An action with its options, or an `InputError`. An option of None counts as not given."""

    action: str
    options: Mapping[str, Any] = field(default_factory=dict)
    rate: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.action, str) and self.action in ACTIONS):
            hint = choices(str(self.action), ACTIONS)
            raise InputError(f"{quote(self.action)} is no bulk action.{hint}")
        action = ACTIONS[self.action]
        for name, value in self.options.items():
            if name not in action.options and value is not None and value is not False:
                raise InputError(f"a bulk {self.action} takes no {quote(name)}.")
        if action.required and not self.options.get(action.required):
            raise InputError(f'a bulk {self.action} needs "{action.required}".')
        check_key(self.options.get("signal_key"))
        if self.rate is not None:
            checked_rate(self.rate)

    @property
    def statuses(self) -> tuple[RunStatus, ...]:
        """Return the statuses of the runs that the action is for."""
        return ACTIONS[self.action].statuses

    @property
    def target(self) -> Plan | str | None:
        """Return the definition that the runs are to follow, or its registered name."""
        return self.options.get("to")
