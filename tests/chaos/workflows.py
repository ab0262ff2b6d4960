"""The workflows of a chaos run. Every body first logs that it is having its effect."""

import asyncio
import os
import time

from wakeline import Context, Retry, TaskError, Workflow, task_failed

ATTEMPTS = 4
DEFAULTS = {"retry": Retry(ATTEMPTS, delay="20ms")}


def effect(ctx: Context):
    """Log the attempt, and return a result by which the checker can tell whose it is."""
    log = os.open("effects", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(log, f"{ctx.run_id} {ctx.task} {ctx.attempt} {os.getpid()}\n".encode())
    os.close(log)
    return {"n": ctx["n"] + 1, "attempt": ctx.attempt}


async def quick(ctx: Context):
    result = effect(ctx)
    await asyncio.sleep(0.01)
    return result


def slow(ctx: Context):
    result = effect(ctx)
    time.sleep(1.5)
    return result


def flaky(ctx: Context):
    result = effect(ctx)
    if ctx.attempt == 1:
        raise TaskError("flaky")
    return result


chain = Workflow("chain", defaults=DEFAULTS)
chain.add("a", quick)
chain.add("b", flaky, needs="a")
chain.add("c", quick, needs="b")

fan = Workflow("fan", defaults=DEFAULTS)
for name in "abcd":
    fan.add(name, quick)
fan.add("join", effect, needs=[*"abcd"])

payment = Workflow("payment", success={"optional": ["charge"]})
payment.add("charge", quick)  # It has one attempt, so it must never run twice.
payment.add("refund", effect, needs="charge", when=task_failed("charge"), **DEFAULTS)

patient = Workflow("patient", defaults=DEFAULTS)
patient.add("a", slow)

parent = Workflow("parent", defaults=DEFAULTS)
parent.add("call", workflow=chain)
parent.add("after", quick, needs="call")

# Every kind of wait, and a map under a limit that all of its runs share.
LIMIT = 8
waiting = Workflow("waiting", defaults=DEFAULTS, timeout="1h", input={"required": ["n"]})
waiting.add("nap", sleep="100ms")
waiting.add("ask", wait_for="go", needs="nap")
waiting.add(
    "each", quick, needs="ask", for_each="items", limit={"name": "it", "concurrency": LIMIT}
)
waiting.add("after", quick, needs="each", queue="other")

saga = Workflow("saga", defaults=DEFAULTS)
saga.add("book", quick, compensate=quick)
saga.add("expire", wait_for="never", timeout="50ms", needs="book")

# Each workflow, and what a completed run of it adds to `n`.
GAINS = {chain: 3, fan: 2, payment: 1, patient: 1, parent: 4, waiting: 1, saga: None}
