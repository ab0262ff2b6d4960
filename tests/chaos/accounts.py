"""The transfers of a chaos run, and the promises of entities. The check uses no engine code."""

import asyncio
from collections import Counter
from contextlib import suppress

import wakeline
from tests.chaos.workflows import Account

ACCOUNTS = 100
OPENING_BALANCE = 100
TRANSFERS_A_SECOND = 15


async def open_all(client, until_acknowledged):
    for number in range(ACCOUNTS):
        account = client.entity(Account, str(number)).options(key="opening")
        await until_acknowledged(lambda one=account: one.call(Account.refund, OPENING_BALANCE))


async def transfer(client, until_acknowledged, rng, seconds, prefix):
    """Move money by durable functions and by sent commands. Return the payments acknowledged."""
    paid = []

    async def one(key, source, target, amount, luck):
        account = client.entity(Account, source).options(key=key)
        values = {"source": source, "target": target, "amount": amount}
        with suppress(wakeline.RefusedError, wakeline.NotFoundError):
            if luck < 0.1:
                await until_acknowledged(lambda: account.call(Account.freeze))
            elif luck < 0.55:
                await until_acknowledged(lambda: account.call(Account.pay, target, amount))
                paid.append(key)
            else:
                run = await until_acknowledged(lambda: client.start("transfer", values, key=key))
                if luck > 0.95:
                    await until_acknowledged(run.cancel)

    async with asyncio.TaskGroup() as group:
        for number in range(int(seconds * TRANSFERS_A_SECOND)):
            # A third of all involve the first account, which several processes then contend for.
            source, target = (str(rng.choice([0, *[rng.randrange(ACCOUNTS)] * 5])) for _ in "st")
            key = f"{prefix}{number}"
            group.create_task(one(key, source, target, rng.randint(1, 80), rng.random()))
            await asyncio.sleep(1 / TRANSFERS_A_SECOND)
    return paid


def violations(streams, paid, is_durable):
    total = 0
    requests = Counter()
    for stream, events in streams.items():
        if not stream.startswith("entity.Account."):
            continue
        fields = {}
        if [event["position"] for event in events] != list(range(1, len(events) + 1)):
            yield "lost", f"some events of {stream}"
        for event in events:
            changes = event["data"].get("changes", ())
            fields |= {change["path"]: change["value"] for change in changes}
            if fields.get("/balance", 0) < 0:
                yield "wrong", f"{stream} is overdrawn at position {event['position']}"
            if "request" in event["data"]:
                requests[stream, event["data"]["request"]] += 1
        if fields.get("/status") == "frozen":
            yield "stranded", f"the timer of {stream}"
        total += fields.get("/balance", 0)
    yield from (("doubled", f"the request {one}") for one, times in requests.items() if times > 1)
    if not is_durable:  # A fail-over may lose a withdrawal whose worker goes on to the deposit.
        return
    if total != ACCOUNTS * OPENING_BALANCE:
        yield "wrong", f"the accounts have {total} in all"
    answered = {request for _, request in requests}
    yield from (("lost", f"the acknowledged payment {key}") for key in paid if key not in answered)


def describe(streams):
    events = [one for name in streams if name.startswith("entity.") for one in streams[name]]
    commands = Counter(one["data"]["command"] for one in events if "changes" in one["data"])
    refused = sum(one["type"] == "entity.refused" for one in events)
    return f"accounts took {dict(commands)}, and refused {refused:,} sent commands"
