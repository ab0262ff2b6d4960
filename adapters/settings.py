"""Reads the settings of the store from the caller's arguments and from the environment."""

import getpass
import os
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from ..domain.errors import InputError
from ..domain.values import DEFAULT_MAX_PAYLOAD
from ..domain.wording import quote
from .history_url import HistoryUrl, parse_history_url

_NAMESPACE = re.compile(r"[\w.-]{1,100}")
_MAX_ACTOR_LENGTH = 200
_SIZE = re.compile(r"(?P<number>\d{1,12})\s*(?:(?P<unit>[kmg])i?)?b?", re.ASCII)
_BYTES_PER_UNIT = {None: 1, "k": 1024, "m": 1024**2, "g": 1024**3}
# After JSON escaping, a payload must still fit in one Redis string, which holds 512 MiB.
_MAX_PAYLOAD_BYTES = 256 * 1024 * 1024
_DATA_FOLDER_NAME = ".wakeline"
_HISTORY_FILE_NAME = "history.db"
_CONFIG_FILE_NAME = "workflow.yaml"


_Credentials = str | tuple[str] | tuple[str, str]


class _RedisCredentialProvider(Protocol):
    def get_credentials(self) -> _Credentials: ...


CredentialProvider = Callable[[], _Credentials | Awaitable[_Credentials]] | _RedisCredentialProvider
"""Gives a password, or a user and a password. One of redis-py's providers will do too."""


@dataclass(frozen=True)
class Settings:
    """All that is needed to reach a store and write to it."""

    url: str | None = field(repr=False)
    """None stands for the embedded server."""
    data: Path
    """The data folder of the embedded server."""
    namespace: str
    actor: str
    max_payload: int
    min_replicas: int
    allow_eviction: bool
    audit_key: bytes | None = field(repr=False)
    config: tuple[Path, ...]
    """The configuration files. A later one overrides an earlier one."""
    password_file: Path | None = None
    credential_provider: CredentialProvider | None = None
    history: HistoryUrl | None = None


configured: dict[str, Any] = {}
"""The arguments for `read_settings` that `wakeline.configure` has given this process."""


def read_settings(
    url: str | None = None,
    namespace: str | None = None,
    actor: str | None = None,
    config: str | os.PathLike[str] | None = None,
    credential_provider: CredentialProvider | None = None,
    history_url: str | None = None,
) -> Settings:
    """Return the settings: from the arguments, else as configured, else from the environment."""
    if url in (None, configured.get("url")):  # Another server is not to be given the credentials.
        credential_provider = credential_provider or configured.get("credential_provider")
    url = url or configured.get("url")
    namespace = namespace or configured.get("namespace")
    actor = configured.get("actor") if actor is None else actor
    config = config or configured.get("config")
    history_url = configured.get("history_url") if history_url is None else history_url
    namespace = namespace or _read_variable("WAKELINE_NAMESPACE") or "default"
    _check_namespace(namespace)
    if actor is not None:
        check_actor(actor)
    if credential_provider is not None:
        _check_credential_provider(credential_provider)
    password_file = _read_variable("WAKELINE_PASSWORD_FILE")
    url = url or _read_variable("WAKELINE_URL") or None
    data = _find_data_folder()
    return Settings(
        url=url,
        data=data,
        namespace=namespace,
        actor=actor or _current_user(),
        max_payload=_read_max_payload(),
        min_replicas=_read_min_replicas(),
        allow_eviction=_read_flag("WAKELINE_ALLOW_EVICTION"),
        audit_key=audit_key(),
        config=(Path(config).absolute(),) if config else _find_config_files(),
        password_file=Path(password_file).expanduser().absolute() if password_file else None,
        credential_provider=credential_provider,
        history=_choose_history(history_url, None if url else data),
    )


def audit_key() -> bytes | None:
    """Return the key of the hash chain, if WAKELINE_AUDIT_KEY sets one."""
    return os.fsencode(os.environ.get("WAKELINE_AUDIT_KEY", "")) or None


def _choose_history(url: str | None, embedded_folder: Path | None) -> HistoryUrl | None:
    if not isinstance(url, str | None):
        raise InputError(f"history_url is text such as sqlite:///history.db, not {quote(url)}.")
    if url := url or _read_variable("WAKELINE_HISTORY_URL"):
        return parse_history_url(url)
    if embedded_folder:
        return HistoryUrl("sqlite", str(embedded_folder / _HISTORY_FILE_NAME))
    return None


def _check_namespace(namespace: str) -> None:
    if not _NAMESPACE.fullmatch(namespace):
        raise InputError(
            f"{quote(namespace)} is not a valid namespace. "
            "Use 1 to 100 letters, digits, or the characters _ . -"
        )


def check_actor(actor: object) -> None:
    """Raise `InputError` unless a name can be recorded as the actor of events."""
    if isinstance(actor, str) and 1 <= len(actor) <= _MAX_ACTOR_LENGTH and actor.isprintable():
        return
    raise InputError(
        f"an actor is printable text of 1 to {_MAX_ACTOR_LENGTH} characters, not {quote(actor)}."
    )


def _check_credential_provider(provider: object) -> None:
    if not callable(provider) and not hasattr(provider, "get_credentials"):
        raise InputError(
            "credential_provider must be a function that returns a password or (user, password)."
        )


def _read_variable(name: str) -> str:
    return os.environ.get(name, "").strip()


def _read_max_payload() -> int:
    text = _read_variable("WAKELINE_MAX_PAYLOAD")
    if not text:
        return DEFAULT_MAX_PAYLOAD
    match = _SIZE.fullmatch(text.lower())
    if match:
        size = int(match["number"]) * _BYTES_PER_UNIT[match["unit"]]
        if 0 < size <= _MAX_PAYLOAD_BYTES:
            return size
    raise InputError(
        f"WAKELINE_MAX_PAYLOAD is {quote(text)}, but must be a size of at most 256MiB, "
        "such as 1048576 or 16MiB."
    )


def _read_min_replicas() -> int:
    text = _read_variable("WAKELINE_MIN_REPLICAS") or "0"
    if not re.fullmatch(r"[0-9]{1,3}", text):
        raise InputError(f"WAKELINE_MIN_REPLICAS is {quote(text)}, but must be a number such as 1.")
    return int(text)


def _read_flag(name: str) -> bool:
    text = _read_variable(name).lower()
    if text in ("1", "true", "yes", "on"):
        return True
    if text in ("", "0", "false", "no", "off"):
        return False
    raise InputError(f"{name} is {quote(text)}, but must be 1 or 0.")


def _find_data_folder() -> Path:
    """Return WAKELINE_DATA, or else the nearest `.wakeline` folder, or else a new one here."""
    configured = _read_variable("WAKELINE_DATA")
    if configured:
        return Path(configured).expanduser().absolute()
    working_folder = Path.cwd()
    for folder in (working_folder, *working_folder.parents):
        # Unlike Path's methods, os.path's do not raise for a folder that we may not read.
        if os.path.isdir(folder / _DATA_FOLDER_NAME):
            return folder / _DATA_FOLDER_NAME
    return working_folder / _DATA_FOLDER_NAME


def _find_config_files() -> tuple[Path, ...]:
    """Return those that exist of the user's file, the repository's and the working folder's."""
    config_home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    working_folder = Path.cwd()

    folders = [Path(config_home, "wakeline")]
    repository_root = _find_repository_root(working_folder)
    if repository_root:
        folders.append(repository_root)
    folders.append(working_folder)

    paths = [folder.absolute() / _CONFIG_FILE_NAME for folder in dict.fromkeys(folders)]
    return tuple(path for path in paths if os.path.isfile(path))


def _find_repository_root(start: Path) -> Path | None:
    for folder in (start, *start.parents):
        if os.path.exists(folder / ".git"):
            return folder
    return None


def _current_user() -> str:
    try:
        name = getpass.getuser()
    except (KeyError, OSError):  # A container may run as a user id that has no name.
        return f"uid {os.getuid()}"
    return name if name.isprintable() else ascii(name)
