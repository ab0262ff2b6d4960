"""The workflows of a chaos run. Every body first logs that it is having its effect."""

import asyncio
import ctypes
import os
import time
from contextlib import suppress

from wakeline import (
    Context,
    Entity,
    Refuse,
    Retry,
    TaskError,
    Workflow,
    command,
    durable,
    job,
    step,
    task_failed,
)

ATTEMPTS = 4
LONG_SECONDS = 1.5
DEFAULTS = {"retry": Retry(ATTEMPTS, delay="20ms"), "interruptions": 50}
RELEASE = int(os.environ.get("CHAOS_RELEASE", 1))
# A body that is set apart runs in a child of its worker.
PROCESSES = f"{os.getpid()},{os.getppid()}"


def effect(ctx: Context):
    """Log the attempt, and return a result by which the checker can tell whose it is."""
    log = os.open("effects", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(log, f"{ctx.run_id} {ctx.task} {ctx.attempt} {PROCESSES}\n".encode())
    os.close(log)
    return {"n": ctx["n"] + 1, "attempt": ctx.attempt}


async def quick(ctx: Context):
    result = effect(ctx)
    await asyncio.sleep(0.01)
    return result


def slow(ctx: Context):
    result = effect(ctx)
    time.sleep(LONG_SECONDS)
    return result


def flaky(ctx: Context):
    result = effect(ctx)
    if ctx.attempt == 1:
        raise TaskError("flaky")
    return result


chain = Workflow("chain", version=RELEASE, defaults=DEFAULTS)
chain.add("a", quick)
chain.add("b", flaky, needs="a")
chain.add("c", quick, needs="b")

fan = Workflow("fan", version=RELEASE, defaults=DEFAULTS)
for name in "abcd":
    fan.add(name, quick)
fan.add("join", effect, needs=[*"abcd"])

payment = Workflow("payment", version=RELEASE, success={"optional": ["charge"]})
payment.add("charge", quick)  # It has one attempt, so it must never run twice.
payment.add("refund", effect, needs="charge", when=task_failed("charge"), **DEFAULTS)

patient = Workflow("patient", version=RELEASE, defaults=DEFAULTS)
patient.add("long", slow)

parent = Workflow("parent", version=RELEASE, defaults=DEFAULTS)
parent.add("call", workflow=chain)
parent.add("after", quick, needs="call")

# Every kind of wait, and a map under a limit that all of its runs share.
LIMIT = 8
waiting = Workflow(
    "waiting", version=RELEASE, defaults=DEFAULTS, timeout="1h", input={"required": ["n"]}
)
waiting.add("nap", sleep="100ms")
waiting.add("ask", wait_for="go", needs="nap")
waiting.add(
    "each", quick, needs="ask", for_each="items", limit={"name": "it", "concurrency": LIMIT}
)
waiting.add("after", quick, needs="each", queue="other")

saga = Workflow("saga", version=RELEASE, defaults=DEFAULTS)
saga.add("book", quick, compensate=quick)
saga.add("expire", wait_for="never", timeout="50ms", needs="book")

PLACES = 4
queued = Workflow("queued", version=RELEASE, defaults=DEFAULTS, concurrency=PLACES, priority=5)
queued.add("a", quick)

debounced = Workflow(
    "debounced",
    version=RELEASE,
    defaults=DEFAULTS,
    debounce={"period": "300ms", "per": "lane", "max_wait": "1s"},
)
debounced.add("a", quick)

# One publication ends the wait of a listener, and starts a follower.
listener = Workflow("listener", version=RELEASE, defaults=DEFAULTS)
listener.add("ask", wait_for={"event": "paid", "match": {"n": "{{n}}"}})
listener.add("after", quick, needs="ask")

follower = Workflow("follower", version=RELEASE, defaults=DEFAULTS, on="paid")
follower.add("a", quick)


@job(version=RELEASE, **DEFAULTS)
async def errand(ctx: Context, n: int):
    return effect(ctx)


@step(**DEFAULTS)
async def advance(ctx: Context, n: int):
    return await quick(ctx)


@step(**DEFAULTS)
def stumble(ctx: Context, n: int):
    return flaky(ctx)


@step(queue="other", **DEFAULTS)
async def advance_elsewhere(ctx: Context, n: int):
    return await quick(ctx)


@durable(version=RELEASE, **DEFAULTS)
async def looping(ctx, n: int):
    result = effect(ctx)
    try:
        for _ in range(2):
            n = (await advance(n))["n"]
        await advance(int(1000 * ctx.random()))  # With another number, a replay would diverge.
        outcomes = await asyncio.gather(advance(n), stumble(n), advance_elsewhere(n))
        await ctx.sleep("100ms")
        n = (await ctx.call("chain", n=outcomes[0]["n"]))["n"]
    except asyncio.CancelledError:
        await advance(-1)
        raise
    return result | {"n": n}


@durable(version=RELEASE, **DEFAULTS)
def restarting(ctx, n: int, laps: int = 2):
    result = effect(ctx)
    if laps:
        ctx.restart(advance(n)["n"], laps - 1)
    ctx.wait_for("go")  # It may have been sent to any run of the chain.
    return result | {"n": n}


class Account(Entity):
    """Nothing but `withdraw` keeps the balance from going below zero."""

    status: str = "open"
    balance: int = 0

    @command(allowed_from="open")
    def withdraw(self, amount: int):
        if amount > self.balance:
            raise Refuse("insufficient_funds")
        self.balance -= amount

    @command(allowed_from="open")
    def deposit(self, amount: int):
        self.balance += amount

    @command
    def refund(self, amount: int):
        self.balance += amount

    @command
    def pay(self, target: str, amount: int):
        self.withdraw(amount)
        self.send(target, Account.refund, amount)

    @command
    def freeze(self):
        self.status = "frozen"
        self.after("2s", name="thaw").send(Account.thaw)

    @command
    def thaw(self):
        self.status = "open"


@durable(version=RELEASE, **DEFAULTS)
async def transfer(ctx, source: str, target: str, amount: int):
    async def move():
        with suppress(Refuse):
            await ctx.entity(Account, source).call(Account.withdraw, amount)
            try:
                await ctx.entity(Account, target).call(Account.deposit, amount)
            except Refuse:
                await ctx.entity(Account, source).call(Account.refund, amount)

    moving = asyncio.create_task(move())
    try:
        await asyncio.shield(moving)
    finally:
        await asyncio.wait([moving])


def in_dollars(ctx: Context):
    return effect(ctx) | {"dollars": 1}


def in_cents(ctx: Context):
    return effect(ctx) | {"cents": 100}


def pay_dollars(ctx: Context, dollars: int):
    return effect(ctx)


def pay_cents(ctx: Context, cents: int):
    return effect(ctx)


def segfault():
    ctypes.string_at(0)


# Neither release could finish a run of the other. It is started by name.
renamed = Workflow("renamed", version=RELEASE, pinned=True, defaults=DEFAULTS)
renamed.add("quote", in_dollars if RELEASE == 1 else in_cents)
renamed.add("nap", sleep="500ms", needs="quote")
renamed.add("pay", pay_dollars if RELEASE == 1 else pay_cents, needs="nap")

poison = Workflow("poison", version=RELEASE)
poison.add("crash", segfault, retry=Retry(ATTEMPTS, delay="20ms"), queue="deadly")

# Each workflow, and what a completed run of it adds to `n`.
GAINS = {chain: 3, fan: 2, payment: 1, patient: 1, parent: 4, waiting: 1, saga: None, renamed: 2}
GAINS |= {queued: 1, listener: 1, looping: 6, restarting: 2}
