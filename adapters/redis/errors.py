"""Translates the errors of redis-py and of sockets into `StoreError`s that name a cure."""

import ssl

from redis import exceptions

from ...domain.errors import StoreError, StoreUnavailableError
from .urls import Address

# A server replies with these while it starts, fails over, or cannot write for the moment.
_TRANSIENT_CODES = frozenset(
    {
        "ASK",
        "BUSY",
        "CLUSTERDOWN",
        "LOADING",
        "MASTERDOWN",
        "MOVED",
        "NOREPLICAS",
        "READONLY",
        "TRYAGAIN",
        "UNBLOCKED",
    }
)
_LOGIN_ERRORS = (exceptions.AuthenticationError, exceptions.AuthenticationWrongNumberOfArgsError)


class ReplyError(StoreError):
    """The server refused a command. `code` is the first word of its reply, such as NOSCRIPT."""

    def __init__(self, message: str, code: str) -> None:
        super().__init__(message)
        self.code = code


def translate_error(error: Exception, address: Address) -> StoreError:
    """Return the error to raise. It is a `StoreUnavailableError` if a retry may succeed."""
    store = f"the store at {address}"
    code = getattr(error, "status_code", None) or ""
    text = str(error).rstrip(".")

    if isinstance(error, _LOGIN_ERRORS):
        return StoreError(f"{store} refused the login. Check the user and password in the URL.")
    # When a command inside a script is denied, the reply's code is not NOPERM.
    if code == "NOPERM" or "ACL failure" in text or "can't run this command" in text:
        return ReplyError(
            f"{store} does not allow this user what wakeline needs: {text}. "
            "Grant it: ~wakeline:* &wakeline:* +@all -@dangerous +info +role",
            "NOPERM",
        )
    if code == "OOM":
        return StoreUnavailableError(
            f"{store} is out of memory, and nothing was stored. "
            'Raise its maxmemory, or move old runs out with "wakeline archive".'
        )
    if code == "MISCONF":
        return StoreUnavailableError(
            f"{store} cannot write to its disk, and takes no writes. Free some space there."
        )
    if "NEWFORMAT" in f"{code} {text}":
        return ReplyError(
            f"{store} has raised this namespace to a format that this wakeline cannot write. "
            "Upgrade wakeline.",
            "NEWFORMAT",
        )
    if code == "WRONGTYPE":
        return ReplyError(
            f"{store} holds a key that is not wakeline's: {text}. "
            "Delete that key, or use another WAKELINE_NAMESPACE.",
            code,
        )
    if code in _TRANSIENT_CODES:
        return StoreUnavailableError(f"{store} is not ready: {code} {text.removeprefix(code)}.")
    if isinstance(error, exceptions.ResponseError):
        return ReplyError(f"{store} refused a call: {text}.", code)
    if isinstance(error, ssl.SSLCertVerificationError) or "CERTIFICATE_VERIFY" in text:
        return StoreError(
            f"{store} has a certificate that is not trusted: {text}. "
            "Name its authority with ?ssl_ca_certs=FILE in the URL."
        )

    cause = "it did not answer in time" if isinstance(error, TimeoutError) else text
    return StoreUnavailableError(
        f"cannot reach {store}: {cause}. Check that it is running, and that the URL is right."
    )
