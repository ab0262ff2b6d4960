"""Parses the URL of a history database. It may hold a password, so no message quotes it."""

import os
import re
from dataclasses import dataclass, field
from typing import Literal

from ..domain.errors import InputError

OFF = "off"

_SQLITE_PREFIX = "sqlite:///"
_POSTGRES_URL = re.compile(r"postgres(?:ql)?(?:\+\w+)?://(?P<rest>.*)", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class HistoryUrl:
    """Where a history database is."""

    kind: Literal["sqlite", "postgresql"]
    target: str = field(repr=False)
    """The file's absolute path, or the URL as libpq reads it."""

    @property
    def label(self) -> str:
        """Return how messages name the database."""
        if self.kind == "sqlite":
            return f"the history database {self.target}"
        place = self.target.partition("://")[2].rpartition("@")[2].partition("?")[0]
        return f"the history database at {place}" if place else "the history database"


def parse_history_url(url: str) -> HistoryUrl | None:
    """Return the database that a URL names, or None for `off`. Raise `InputError` for any other."""
    text = url.strip()
    if text.lower() == OFF:
        return None
    if found := _POSTGRES_URL.fullmatch(text):
        return HistoryUrl("postgresql", f"postgresql://{found['rest']}")
    if not text.lower().startswith(_SQLITE_PREFIX):
        is_sqlite = text.lower().startswith("sqlite:")
        raise _invalid_url("it needs three slashes" if is_sqlite else "its scheme is unknown")

    path = text[len(_SQLITE_PREFIX) :]
    if not path or "\0" in path:
        raise _invalid_url("it names no file")
    if path.startswith(":memory:") or "mode=memory" in path:
        raise _invalid_url("a database in memory would lose the runs that move to it")
    return HistoryUrl("sqlite", _absolute(path))


def _absolute(path: str) -> str:
    """Read `sqlite:///PATH`, which SQLAlchemy takes as relative, and a file URL as absolute."""
    path = os.path.expanduser(path)
    folder = os.path.dirname(path)
    # Without this, `sqlite:///var/lib/history.db` would name a folder that does not exist.
    if folder and not os.path.isdir(folder) and os.path.isdir(f"/{folder}"):
        path = f"/{path}"
    return os.path.abspath(path)


def _invalid_url(cause: str) -> InputError:
    return InputError(
        f"WAKELINE_HISTORY_URL, or --history-url, is not valid: {cause}. "
        "Write sqlite:///PATH, postgresql://USER:PASSWORD@HOST:PORT/DATABASE or off."
    )
