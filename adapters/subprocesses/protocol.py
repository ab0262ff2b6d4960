"""What a worker and its child process say to each other.

They exchange lines of JSON over the process's standard input and output. A request has an `id` and
a `type`, and its reply has the same `id`. A reply with the key `error` is a failure. Before its
reply, a body may send any number of messages with the key `checkpoint` or `output`.
"""

from enum import StrEnum

from ...application.code.bodies import AttemptError, GraphResult
from ...domain.failures import Error
from ...domain.values import Json, JsonObject, encode_data

GREETING = b"wakeline child\n"
"""The process's first line. Whatever Python printed before it, while starting, is ignored."""

DESCRIPTION_ID = 0
"""The id of the process's first reply, which it sends unasked once it is ready."""
PING_ID = -1


class RequestType(StrEnum):
    """What a worker can ask of a child process."""

    BODY = "body"
    CALLBACK = "callback"
    GRAPH = "graph"
    POLL = "poll"
    LOAD = "load"
    PING = "ping"
    STOP = "stop"
    """Sets `ctx.stopping` for the request with the same id. It has no reply of its own."""
    CANCEL = "cancel"
    """Cancels the request with the same id, which replies once it has ended."""


def encode_message(message_id: int, message: JsonObject) -> bytes:
    """Return the line for a request or a reply."""
    return encode_data(message | {"id": message_id}).encode() + b"\n"


def result_to_reply(value: Json) -> JsonObject:
    """Encode what a body or a graph gave."""
    if isinstance(value, GraphResult):
        return {"result": value.result, "nodes": value.nodes}
    return {"result": value, "nodes": None}


def result_from_reply(reply: JsonObject) -> Json:
    """Decode what `result_to_reply` returned."""
    if reply["nodes"] is None:
        return reply["result"]
    return GraphResult(reply["result"], reply["nodes"])


def failure_to_reply(failure: AttemptError) -> JsonObject:
    """Encode a failure as a reply."""
    return {
        "error": failure.error.to_json(),
        "classes": failure.classes,
        "nodes": failure.nodes,
        "retry_after": failure.retry_after,
        "requeue_after": failure.requeue_after,
        "exception": failure.exception,
    }


def failure_from_reply(reply: JsonObject) -> AttemptError:
    """Decode what `failure_to_reply` returned."""
    failure = AttemptError(Error(**reply["error"]), tuple(reply["classes"]))
    failure.nodes = reply["nodes"]
    failure.retry_after = reply["retry_after"]
    failure.requeue_after = reply["requeue_after"]
    failure.exception = reply["exception"]
    return failure
