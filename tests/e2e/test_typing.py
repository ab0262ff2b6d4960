"""mypy and pyright accept the right calls of a job or a step, and refuse each wrong one."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from tests.harness.command_line import ROOT, write

pytestmark = pytest.mark.slow

PROGRAM = """
from typing import assert_type

import wakeline


def mailer() -> list[str]:
    return []


@wakeline.job(retry=3, timeout="30s")
async def send(order: int, to: str, *, mail: list[str] = wakeline.Depends(mailer)) -> str:
    return to


@wakeline.job
def count(ctx: wakeline.Context, words: list[str]) -> int:
    return len(words)


@wakeline.job(name="later")
async def later(ctx: wakeline.Context, n: int) -> list[int]:
    return [n]


@wakeline.job
def plain(n: int) -> bytes:
    return bytes(n)


@wakeline.job(retries=3)  # wrong
def misspelt() -> None: ...


@wakeline.step(retry=3, raises=[KeyError])
async def charge(ctx: wakeline.Context, cents: int) -> str:
    return "paid"


@wakeline.step
def weigh(parcel: str) -> float:
    return 1.0


@wakeline.durable
def blocking(ctx: wakeline.SyncDurableContext, parcel: str) -> float:
    assert_type(ctx.wait_for("count", int), int)
    return weigh(parcel)


@wakeline.durable(timeout="1h")
async def checkout(ctx: wakeline.DurableContext, cents: int) -> str:
    assert_type(await ctx.wait_for("count", int, timeout="1d"), int)
    assert_type(await ctx.call(blocking, "box"), float)
    assert_type(await ctx.call(send, 17, to="a"), str)
    await ctx.start(send, "17", to="a")  # wrong
    await charge("1")  # wrong
    return await charge(cents)


assert_type(checkout.options(key="k").start(1).result(), str)
checkout.start("1")  # wrong


class Account(wakeline.Entity):
    balance: int = 0

    @wakeline.command
    def withdraw(self, amount: int) -> int:
        self.start(send, 17, to=self.key)
        self.send("other", Account.withdraw, amount)
        self.after("1h").send(Account.withdraw, "all")  # wrong
        return self.balance


async def commands(
    sync: wakeline.Client, client: wakeline.AsyncClient, ctx: wakeline.DurableContext
) -> None:
    assert_type(sync.entity(Account, "k").options(key="r").call(Account.withdraw, 1), int)
    assert_type(await client.entity(Account, "k").call(Account.withdraw, amount=1), int)
    assert_type(await ctx.entity(Account, "k").call(Account.withdraw, 1), int)
    assert_type(sync.entity(Account, "k").state(), Account)
    sync.entity(Account, "k").call(Account.withdraw, "1")  # wrong


async def main(client: wakeline.Client, run: wakeline.Run, ctx: wakeline.Context) -> None:
    assert_type(send.start(17, to="a").result(timeout=30), str)
    assert_type(send.options(key="k", delay="10m").start(17, "a").result(), str)
    assert_type(await (await send.start_async(17, "a")).result(), str)
    assert_type(count.start(["a"]).result(), int)
    assert_type(later.start(n=1).retry().result(), list[int])
    assert_type(plain.start_many([{"n": 1}])[0].result(), bytes)
    assert_type(await send(17, "a"), str)
    assert_type(count(ctx, []), int)
    client.work(send, count)
    wakeline.Workflow("flow").add("later", later)
    run.result()

    send.start("17", to="a")  # wrong
    send.start(17)  # wrong
    send.start(17, to="a", cc="b")  # wrong
    send.options(delay="10m").start(17, to=3)  # wrong
    send.options(priority="high")  # wrong
    await send.start_async(17)  # wrong
    await later.start_async("1")  # wrong
    count.start(ctx, ["a"])  # wrong
    count([])  # wrong
    plain.start(1).result().no_such_method()  # wrong
    len(count.start([]).result())  # wrong
    abs(await (await send.start_async(17, "a")).result())  # wrong
"""


@pytest.fixture
def wrong_lines():
    """Write the program beside the package, in the shape that it is installed in."""
    shutil.copytree(ROOT / "sdk", "wakeline")
    for layer in ("domain", "projections", "application", "adapters"):
        shutil.copytree(ROOT / layer, f"wakeline/{layer}")
    lines = write("program.py", PROGRAM).read_text().splitlines()
    return {number for number, line in enumerate(lines, 1) if line.endswith("# wrong")}


def run(*words):
    command = [sys.executable, "-P", "-m", *words, "program.py"]
    return subprocess.run(command, capture_output=True, text=True).stdout


def test_mypy_finds_exactly_the_wrong_calls(wrong_lines):
    report = run("mypy", "--strict", "--follow-imports=silent")
    found = {int(line) for line in re.findall(r"^program.py:(\d+): error", report, re.MULTILINE)}
    assert found == wrong_lines, report


def test_pyright_finds_exactly_the_wrong_calls(wrong_lines, monkeypatch):
    monkeypatch.setenv("PYRIGHT_PYTHON_IGNORE_WARNINGS", "1")  # It would ask for a newer release.
    report = json.loads(run("pyright", "--outputjson", "--pythonpath", sys.executable))
    errors = [one for one in report["generalDiagnostics"] if one["severity"] == "error"]
    assert {error["range"]["start"]["line"] + 1 for error in errors} == wrong_lines, errors
