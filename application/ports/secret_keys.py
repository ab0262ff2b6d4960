"""The keys with which secrets are sealed."""

from typing import Protocol

from ...domain.secrets import SealedSecret


class SecretKeys(Protocol):
    """One key, or several during a rotation."""

    def __len__(self) -> int: ...

    def seal(self, content: bytes) -> SealedSecret:
        """Encrypt a secret with the newest key."""
