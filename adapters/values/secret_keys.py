"""Seals and opens secrets with the keys in WAKELINE_SECRET_KEY.

`cryptography` is slow to import, so that happens only if there is a key.
"""

import base64
import hmac
import os
import re
from collections.abc import Sequence
from functools import cache

from ...domain.errors import InputError
from ...domain.secrets import MASK, SealedSecret

VARIABLE = "WAKELINE_SECRET_KEY"

_KEY = re.compile(r"[A-Za-z0-9_-]{43}=?")
_DIGEST_LENGTH = 32


class SecretKeys:
    """The first key seals, and any key opens. The tokens are Fernet's."""

    def __init__(self, keys: Sequence[bytes]) -> None:
        from cryptography.fernet import Fernet, MultiFernet

        self._fernet = MultiFernet([Fernet(base64.urlsafe_b64encode(key)) for key in keys])
        self._digest_keys = [hmac.digest(key, b"wakeline secret digest", "sha256") for key in keys]

    def __len__(self) -> int:
        return len(self._digest_keys)

    def seal(self, content: bytes) -> SealedSecret:
        """Encrypt a secret."""
        digests = [
            hmac.digest(key, content, "sha256").hex()[:_DIGEST_LENGTH] for key in self._digest_keys
        ]
        return SealedSecret(self._fernet.encrypt(content).decode(), digests)

    def open(self, secret: SealedSecret) -> bytes | None:
        """Return a secret's content, or None if none of the keys sealed it."""
        from cryptography.fernet import InvalidToken

        try:
            return self._fernet.decrypt(secret.token)
        except InvalidToken:
            return None


def secret_keys() -> SecretKeys | None:
    """Return the keys of this process, if it has any, or raise `InputError`."""
    return _parse_keys(os.environ.get(VARIABLE, ""))


def seal_if_keyed(content: bytes) -> str:
    """Return a secret sealed or, if this process has no key, masked."""
    keys = secret_keys()
    return keys.seal(content) if keys else MASK


@cache
def _parse_keys(text: str) -> SecretKeys | None:
    keys = []
    for number, key in enumerate(filter(None, map(str.strip, text.split(","))), 1):
        if not _KEY.fullmatch(key):
            raise InputError(
                f"key {number} of {VARIABLE} is not 32 bytes in URL-safe base64. Make one with: "
                'python -c "import secrets; print(secrets.token_urlsafe(32))"'
            )
        keys.append(base64.urlsafe_b64decode(key.rstrip("=") + "="))
    return SecretKeys(keys) if keys else None
