"""What the environment and the caller's arguments say about the store."""

import getpass
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from ..domain.errors import InputError
from ..domain.values import DEFAULT_MAX_PAYLOAD
from ..domain.wording import quote

_NAMESPACE = re.compile(r"[\w.-]{1,100}")
_SIZE = re.compile(r"(\d{1,12})\s*(?:([kmg])i?)?b?", re.ASCII)
_LARGEST_PAYLOAD = 256 * 1024 * 1024  # Escaped, it must still fit in one string of Redis.
_DATA_FOLDER = ".wakeline"


@dataclass(frozen=True)
class Settings:
    """All that is needed to reach a store and write to it."""

    url: str | None = field(repr=False)
    data: Path
    namespace: str
    actor: str
    max_payload: int
    min_replicas: int
    allow_eviction: bool
    audit_key: bytes | None = field(repr=False)
    config: tuple[Path, ...]
    """The configuration files, weakest first."""


def read_settings(
    url: str | None = None,
    namespace: str | None = None,
    actor: str | None = None,
    config: str | os.PathLike[str] | None = None,
) -> Settings:
    """Return the settings. An argument wins over the environment."""
    namespace = namespace or _variable("NAMESPACE") or "default"
    if not _NAMESPACE.fullmatch(namespace):
        raise InputError(
            f"{quote(namespace)} is not a valid namespace. "
            "Use 1 to 100 letters, digits, or the marks _ . -"
        )
    if actor is not None and not (
        isinstance(actor, str) and 0 < len(actor) <= 200 and actor.isprintable()
    ):
        raise InputError(f"an actor is printable text of 1 to 200 characters, not {quote(actor)}.")
    return Settings(
        url=url or _variable("URL") or None,
        data=_data_folder(),
        namespace=namespace,
        actor=actor or _user(),
        max_payload=_max_payload(),
        min_replicas=_min_replicas(),
        allow_eviction=_flag("ALLOW_EVICTION"),
        audit_key=audit_key(),
        config=(Path(config).absolute(),) if config else _config_files(),
    )


def audit_key() -> bytes | None:
    """Return the key of the hash chain, if one is set."""
    return os.fsencode(os.environ.get("WAKELINE_AUDIT_KEY", "")) or None


def _variable(name: str) -> str:
    return os.environ.get(f"WAKELINE_{name}", "").strip()


def _data_folder() -> Path:
    if named := _variable("DATA"):
        return Path(named).expanduser().absolute()
    here = Path.cwd()
    folders = (folder / _DATA_FOLDER for folder in (here, *here.parents))
    return next(filter(os.path.isdir, folders), here / _DATA_FOLDER)


def _config_files() -> tuple[Path, ...]:
    here = Path.cwd()
    own = Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "wakeline")
    roots = [folder for folder in (here, *here.parents) if os.path.exists(folder / ".git")][:1]
    paths = (folder.absolute() / "workflow.yaml" for folder in dict.fromkeys([own, *roots, here]))
    return tuple(filter(os.path.isfile, paths))


def _user() -> str:
    try:
        name = getpass.getuser()
    except (KeyError, OSError):  # A container may run as an id that has no name.
        return f"uid {os.getuid()}"
    return name if name.isprintable() else ascii(name)


def _max_payload() -> int:
    if not (text := _variable("MAX_PAYLOAD")):
        return DEFAULT_MAX_PAYLOAD
    found = _SIZE.fullmatch(text.lower())
    size: int = int(found[1]) * 1024 ** " kmg".index(found[2] or " ") if found else 0
    if not 0 < size <= _LARGEST_PAYLOAD:
        raise InputError(
            f"WAKELINE_MAX_PAYLOAD is {quote(text)}, but must be a size of at most 256MiB, "
            "such as 1048576 or 16MiB."
        )
    return size


def _min_replicas() -> int:
    text = _variable("MIN_REPLICAS") or "0"
    if not re.fullmatch(r"[0-9]{1,3}", text):
        raise InputError(f"WAKELINE_MIN_REPLICAS is {quote(text)}, but must be a number such as 1.")
    return int(text)


def _flag(name: str) -> bool:
    text = _variable(name).lower()
    if text not in ("", "0", "false", "no", "off", "1", "true", "yes", "on"):
        raise InputError(f"WAKELINE_{name} is {quote(text)}, but must be 1 or 0.")
    return text in ("1", "true", "yes", "on")
