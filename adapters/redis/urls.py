"""Reads a store's URL. No message here shows any of it but the scheme, lest it hold a password."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, NoReturn
from urllib.parse import parse_qsl, unquote

from ...domain.errors import InputError

Kind = Literal["server", "sentinel", "cluster"]

_KINDS: dict[str, Kind] = {"": "server", "sentinel": "sentinel", "cluster": "cluster"}
_URL = re.compile(
    r"(?:(?P<unix>(?:redis\+|valkey\+)?unix)|(?:redis|valkey)(?P<tls>s)?(?:\+(?P<kind>\w+))?)://"
    r"(?:(?P<login>[^?]*)@)?(?P<hosts>[^/?]*)(?P<path>[^?]*)(?:\?(?P<query>.*))?",
    re.IGNORECASE,
)
_HOST = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*))(?::([0-9]{1,5}))?")
_TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile", "ssl_cert_reqs")
_OPTIONS = ("db", "username", "password", "sentinel_username", "sentinel_password", *_TLS_OPTIONS)
_FORMS = (
    "Write redis://HOST:PORT, rediss://…, unix:///PATH, redis+sentinel://HOST:PORT,…/NAME or "
    "redis+cluster://HOST:PORT, with any marks in a password percent-encoded."
)


class Address(NamedTuple):
    """A server. With no port, `host` is the path of a unix socket."""

    host: str
    port: int = 0

    def __str__(self) -> str:
        return f"{self.host}:{self.port}" if self.port else self.host


@dataclass(frozen=True)
class Target:
    """The servers that a URL names, and how to log in to them."""

    kind: Kind = "server"
    addresses: tuple[Address, ...] = ()
    service: str = ""
    login: dict[str, Any] = field(default_factory=dict, repr=False)
    sentinel_login: dict[str, Any] = field(default_factory=dict, repr=False)
    tls: dict[str, Any] | None = None


def parse_url(url: str) -> Target:
    """Return what a URL names, or raise `InputError`."""
    found = _URL.fullmatch(url.strip()) or _refuse("its scheme is missing or unknown")
    kind = _KINDS.get((found["kind"] or "").lower()) or _refuse("its scheme is unknown")
    options = dict(parse_qsl(found["query"] or ""))
    if options.keys() - {*_OPTIONS, "ssl_check_hostname"}:
        _refuse(f"it has an option other than {', '.join(_OPTIONS)} and ssl_check_hostname")
    user, _, password = (found["login"] or "").partition(":")
    steps = [unquote(step) for step in found["path"].split("/") if step]
    addresses: tuple[Address, ...]
    if found["unix"]:
        addresses, steps = (Address(unquote(found["hosts"] + found["path"])),), []
    else:
        usual = 26379 if kind == "sentinel" else 6379
        addresses = tuple(_address(host, usual) for host in found["hosts"].split(","))
    if kind == "server" and len(addresses) > 1:
        _refuse("it has several hosts, which only Sentinel and Cluster take")
    if kind == "sentinel" and not steps:
        _refuse("it lacks the name of the primary that the Sentinels watch")
    service = steps.pop(0) if kind == "sentinel" else ""
    database = "/".join(steps) or options.get("db", "0")
    if not re.fullmatch(r"[0-9]{1,5}", database) or (kind == "cluster" and int(database)):
        _refuse("its database must be a number, and 0 on a Cluster")
    login = {
        "username": unquote(user) or options.get("username"),
        "password": unquote(password) or options.get("password"),
        "db": int(database),
    }
    sentinel_login = {name: options.get(f"sentinel_{name}") for name in ("username", "password")}
    return Target(kind, addresses, service, login, sentinel_login, _tls(found["tls"], options))


def _address(text: str, usual_port: int) -> Address:
    found = _HOST.fullmatch(text) or _refuse("a host or port in it is not valid")
    port = int(found[3] or usual_port)
    if not 0 < port < 65536:
        _refuse("a port must be from 1 to 65535")
    return Address(found[1] or found[2] or "localhost", port)


def _tls(secure: str | None, options: dict[str, str]) -> dict[str, Any] | None:
    chosen: dict[str, Any] = {name: options[name] for name in _TLS_OPTIONS if name in options}
    if "ssl_check_hostname" in options:
        chosen["ssl_check_hostname"] = options["ssl_check_hostname"].lower() not in ("0", "false")
    if chosen and not secure:
        _refuse("it has ssl options, but its scheme is not rediss")
    if chosen.get("ssl_cert_reqs", "required") not in ("none", "optional", "required"):
        _refuse("ssl_cert_reqs must be none, optional or required")
    return chosen if secure else None


def _refuse(cause: str) -> NoReturn:
    raise InputError(f"the store's URL is not valid: {cause}. {_FORMS}")
