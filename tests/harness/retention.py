"""What the tests of the history database share."""

import os
from pathlib import Path

from tests.harness.keys import key
from wakeline import Workflow


def retention(**periods):
    """Give the test's folder a `workflow.yaml`. Call it before any client is made."""
    settings = ", ".join(f"{name}: {period}" for name, period in periods.items())
    with Path("workflow.yaml").open("a") as file:
        file.write(f"retention: {{{settings}}}\n")


def echo(name="echo", **options):
    """Return a workflow of one task, which gives its input's `text` back, or fails on "fail"."""

    def repeat(text="hello"):
        if text == "fail":
            raise ValueError("it was told to")
        return {"said": text}

    workflow = Workflow(name, **options)
    workflow.add("repeat", repeat)
    return workflow


def waiting(name="waiting"):
    """Return a workflow that waits for the signal `go`."""
    workflow = Workflow(name, output="after")
    workflow.add("ask", wait_for="go")
    workflow.add("after", lambda: "done", needs="ask")
    return workflow


def parent_of(child, waits=False):
    workflow = Workflow("parent")
    workflow.add("call", workflow=child)
    if waits:
        workflow.add("ask", wait_for="go", needs="call")
    return workflow


def is_in_redis(server, stream):
    return bool(server.client.exists(key(f"run:{stream}")))


def text_in_redis(server):
    """Return the name and the content of every key of the test's namespace, as one text."""
    client = server.client
    readers = {
        "string": client.get,
        "hash": client.hgetall,
        "set": client.smembers,
        "zset": lambda name: client.zrange(name, 0, -1),
        "stream": client.xrange,
        "none": lambda name: None,
    }
    names = client.keys(f"wakeline:{{{os.environ['WAKELINE_NAMESPACE']}:*")
    return repr({name: readers[client.type(name)](name) for name in names})
