"""An attestation: one hash that covers the first runs that a history database saw end."""

import re
from hashlib import sha256
from typing import NamedTuple, Self

from ...domain.errors import InputError
from ...domain.wording import quote

_ATTESTATION = re.compile(r"([0-9]{1,18}):([0-9a-f]{64})")


class Attestation(NamedTuple):
    """How many runs are covered, and the hash of their ids and heads."""

    runs: int
    hash: str

    def __str__(self) -> str:
        return f"{self.runs}:{self.hash}"

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `N:HASH`, or raise `InputError`."""
        found = _ATTESTATION.fullmatch(str(text).strip().lower())
        if not found:
            raise InputError(
                f'{quote(text)} is not an attestation. Give all that "wakeline attest" printed.'
            )
        return cls(int(found[1]), found[2])


class Attester:
    """Hashes a line `ID HEAD` for each run, in the order in which they ended."""

    def __init__(self) -> None:
        self.runs = 0
        self._hash = sha256()

    def add(self, run: str, head: str) -> None:
        """Cover one more run."""
        self.runs += 1
        self._hash.update(f"{run} {head}\n".encode())

    def result(self) -> Attestation:
        """Return the attestation of the runs so far."""
        return Attestation(self.runs, self._hash.hexdigest())
