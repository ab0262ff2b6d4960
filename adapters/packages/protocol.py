"""What a worker and a package's process say to each other.

They exchange lines of JSON over the process's standard input and output. A request has an `id` and
a `type`, and its reply has the same `id`. A reply with the key `error` is a failure.
"""

from enum import StrEnum

from ...application.code.bodies import AttemptError
from ...domain.failures import Error
from ...domain.values import JsonObject, encode

GREETING = b"wakeline package\n"
"""The process's first line. Whatever Python printed before it, while starting, is ignored."""

DESCRIPTION_ID = 0
"""The id of the process's first reply, which it sends unasked: what the package declares."""
PING_ID = -1


class RequestType(StrEnum):
    """What a worker can ask of a package's process."""

    BODY = "body"
    CALLBACK = "callback"
    GRAPH = "graph"
    POLL = "poll"
    PING = "ping"
    CANCEL = "cancel"
    """Cancels the request with the same id. There is no reply."""


def encode_message(message_id: int, message: JsonObject) -> bytes:
    """Return the line for a request or a reply."""
    return encode(message | {"id": message_id}).encode() + b"\n"


def failure_to_reply(failure: AttemptError) -> JsonObject:
    """Encode a failure as a reply."""
    return {
        "error": failure.error.to_json(),
        "classes": failure.classes,
        "nodes": failure.nodes,
        "retry_after": failure.retry_after,
    }


def failure_from_reply(reply: JsonObject, default_message: str) -> AttemptError:
    """Decode what `failure_to_reply` returned."""
    fields = reply["error"]
    error = Error(fields["code"], fields["message"] or default_message, fields["traceback"])
    failure = AttemptError(error, tuple(reply["classes"]))
    failure.nodes = reply["nodes"]
    failure.retry_after = reply["retry_after"]
    return failure
