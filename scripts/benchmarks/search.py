"""How quickly a million runs are searched, on SQLite and on PostgreSQL.

Executing a million runs takes far longer than searching them, and a search reads no event of an
ended run. So their rows are made up, and stored by the code that stores the copier's.
"""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Iterator
from datetime import UTC, datetime
from functools import partial
from itertools import islice

import rig
from history import KINDS, SCALE, chosen, database
from rig import Row

import wakeline
from wakeline.adapters.history.rows import store_rows
from wakeline.adapters.history.session import look_up_part, open_backend
from wakeline.adapters.settings import read_settings
from wakeline.domain.values import encode
from wakeline.projections.stream_row import StreamRow, to_microseconds
from wakeline.projections.terms import failed_task_term, terms_at_start

RUNS = int(1_000_000 * SCALE)
FAILURES = RUNS // 200
WAITING_RUNS = RUNS // 500
SPAN_MICROSECONDS = 23 * 3600 * 10**6
ROWS_AT_ONCE = 10_000
WORKFLOWS = ["orders"] * 14 + ["refunds"] * 3 + ["invoices"] * 2 + ["exports"]
CURRENCIES = ["EUR"] * 60 + ["USD"] * 30 + ["GBP"] * 9 + ["JPY"]

# For each filter: values that many runs have, that few have, and that only old ones or none have.
FILTERS = {
    "workflow": ["orders", "exports", "none"],
    "status": ["completed", "failed", "running", "cancelled"],
    "version": ["41", "40", "none"],
    "since": ["1s", "12h"],
    "until": ["12h", "2d"],
    "key": ["order-17", "order-*", "order-1*", "order-17*", "early-*", "none*"],
    "where": ["currency=EUR", "currency=JPY", "customer=c17", "shop=s3", "total=17", "none=1"],
    "failed_task": ["charge", "none"],
    "waiting_for": ["approval", "none"],
    "unresolved": [True],
}
ERRORS = ["http_402", "took too long", "in no message"]
GROUPINGS = [
    *("workflow", "status", "error", "failed-task", "version", "hour", "day"),
    *("currency", "shop"),
]


def made_up_rows() -> Iterator[StreamRow]:
    """Yield a day's runs. Four failures in five are in yen, and the rest fall at random."""
    chance = random.Random(1)
    first = to_microseconds(datetime.now(UTC)) - SPAN_MICROSECONDS
    for number in range(RUNS):
        values = {
            "customer": f"c{chance.randrange(100_000)}",
            "currency": chance.choice(CURRENCIES),
            "total": chance.randrange(2000),
        }
        created_at = first + SPAN_MICROSECONDS * number // RUNS
        row = StreamRow(
            id=f"{chance.getrandbits(96):024x}",
            position=15,
            head=f"{chance.getrandbits(256):064x}",
            workflow=chance.choice(WORKFLOWS),
            definition="d" * 64,
            version="40" if number < RUNS // 2 else "41",
            status="completed",
            start_key=f"early-{number}" if number < RUNS // 10 else f"order-{number - RUNS // 10}",
            created_at=created_at,
            ended_at=created_at + 50_000,
            hosts=encode({f"host{chance.randrange(8)}": ["quote", "charge", "ship"]}),
        )
        terms = list(terms_at_start(values, {"shop": f"s{chance.randrange(20)}"}))
        if number % (RUNS // FAILURES) == 0:
            if chance.random() < 0.8:
                terms = [term for term in terms if '"currency"' not in term]
                terms += terms_at_start({"currency": "JPY"}, {})
                row.workflow = "orders"
                failure = ("charge", "http_402", "The bank refused the payment")
            else:
                failure = ("quote", "timeout", "The attempt took too long")
            row.error_task, row.error_code, row.error_message = failure
            row.status = "failed"
            row.next_retry = f"{chance.getrandbits(96):024x}"
            terms.append(failed_task_term(row.error_task))
        row.terms = "\n".join(terms)
        yield row


async def fill(client: wakeline.AsyncClient) -> None:
    """Leave some real runs waiting for a signal, and add the ended ones to the database."""
    await rig.many(lambda: client.start("wait-1"), WAITING_RUNS)
    while await client.count(waiting_for="approval") < WAITING_RUNS:
        await asyncio.sleep(0.2)
    await client.retain()

    backend = open_backend(read_settings().history)
    prefix = look_up_part(backend, "default").prefix
    rows = made_up_rows()
    while some := list(islice(rows, ROWS_AT_ONCE)):
        with backend.transaction(writing=True) as transaction:
            transaction.use_tables(prefix)
            store_rows(transaction, some)
    backend.close()


async def slowest(calls: dict[str, partial]) -> tuple[float, str]:
    """Return the longest of the calls' median times, and that call's name."""
    return max([(await rig.timed(call, 5), name) for name, call in calls.items()])


async def measure(client: wakeline.AsyncClient, name: str) -> AsyncIterator[Row]:
    first_page = partial(client.runs, limit=50)
    pages = {
        f"{option}={value}": partial(first_page, **{option: value})
        for option, values in FILTERS.items()
        for value in values
    }
    texts = {f"error={text}": partial(first_page, error=text) for text in ERRORS}
    groupings = {by: partial(client.groups, by, since="1d") for by in GROUPINGS}
    why = partial(client.why, status="failed", since="1d")
    for title, calls, limit in (
        (f"a first page, by the slowest of {len(pages)} filters", pages, 0.2),
        (f"the same, by the slowest of {len(texts)} texts of `--error`", texts, 2),
        (f"a day's `--group-by`, by the slowest of {len(groupings)}", groupings, 1),
        (f"`why --all` over {FAILURES:,} failures", {"status=failed": why}, 5),
    ):
        seconds, which = await slowest(calls)
        value = f"{seconds * 1000:,.0f} ms ({which})"
        yield f"{title}, of {RUNS:,} runs: {name}", value, f"< {limit:g} s", seconds < limit

    found = [[trait.value for trait in group.common] for group in (await why()).groups]
    total = sum(group.count for group in await client.groups("currency", since="1d"))
    if total != RUNS + WAITING_RUNS or found[0] != ["JPY"] or any(found[1:]):
        raise RuntimeError(f"wrong answers: {total} runs, and in common {found}")


async def search() -> AsyncIterator[Row]:
    for kind, name in chosen(KINDS):
        with database(kind):
            async with rig.engine("wait-1") as (client, _, _):
                await fill(client)
                time.sleep(90 if kind == "postgres" else 0)  # Its autovacuum comes once a minute.
                async for row in measure(client, name):
                    yield row
