"""Which `retention` applies: that of the newest live process which has one."""

import math
import time
from collections.abc import Callable
from functools import cached_property

from ...domain.retention import RetentionPolicy
from ...domain.values import decode
from ..fleet import Fleet, newest
from ..ports.leases import Leases
from ..session import StoreSession

RETENTION_SUBJECT = "retention"
"""What a policy's declaration occupies. The declaration's digest is the policy itself, as JSON."""

_CACHE_SECONDS = 1.0


class RetentionPolicies:
    """No policy is stored, so one that is taken out of the file stops deleting with the deploy."""

    def __init__(
        self, session: StoreSession, leases: Leases, read_own: Callable[[], RetentionPolicy | None]
    ) -> None:
        self._session = session
        self._leases = leases
        self._read_own = read_own
        self._current: RetentionPolicy | None = None
        self._read_at = -math.inf

    @cached_property
    def own(self) -> RetentionPolicy | None:
        """Return the policy of this process's own file, if that has one."""
        return self._read_own()

    async def current(self) -> RetentionPolicy:
        """Return the policy of the live processes, or else this one's own, or else the default."""
        if self._current is None or time.monotonic() - self._read_at >= _CACHE_SECONDS:
            fleet = Fleet(await self._session.read(self._leases.members))
            if declarations := fleet.declarations_of([RETENTION_SUBJECT]):
                self._current = RetentionPolicy(**decode(newest(declarations).digest))
            else:
                self._current = self.own or RetentionPolicy()
            self._read_at = time.monotonic()
        return self._current
