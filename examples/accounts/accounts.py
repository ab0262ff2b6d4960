"""Accounts as entities, and a durable transfer between two that undoes itself if it is refused."""

import asyncio
from typing import Literal

from pydantic import NonNegativeInt, PositiveInt

import wakeline


@wakeline.job
def send_statement(account: str, balance: int) -> str:
    return f"{account} was closed with {balance} paid out"


class Account(wakeline.Entity):
    status: Literal["open", "frozen", "closed"] = "open"
    balance: NonNegativeInt = 0

    @wakeline.command(allowed_from="open")
    def deposit(self, amount: PositiveInt) -> int:
        self.balance += amount
        return self.balance

    @wakeline.command(allowed_from="open")
    def withdraw(self, amount: PositiveInt) -> int:
        if amount > self.balance:
            raise wakeline.Refuse("insufficient_funds", f"the balance is {self.balance}")
        self.balance -= amount
        return self.balance

    @wakeline.command
    def refund(self, amount: PositiveInt) -> None:
        """Take a withdrawal back. No status may refuse that, or the money would be lost."""
        self.balance += amount

    @wakeline.command(allowed_from=["open", "frozen"])
    def freeze(self) -> None:
        self.status = "frozen"
        self.after("7d", name="thaw").send(Account.thaw)

    @wakeline.command(allowed_from="frozen")
    def thaw(self) -> None:
        self.status = "open"
        self.cancel_timer("thaw")

    @wakeline.command(allowed_from="open")
    def close(self) -> None:
        self.start(send_statement, self.key, self.balance)
        self.status = "closed"
        self.balance = 0


@wakeline.durable
async def transfer(ctx: wakeline.DurableContext, source: str, target: str, amount: int) -> None:
    """Move money, or fail with the code of the refusal and leave both balances as they were."""

    async def move() -> None:
        await ctx.entity(Account, source).call(Account.withdraw, amount)
        try:
            await ctx.entity(Account, target).call(Account.deposit, amount)
        except wakeline.Refuse:
            await ctx.entity(Account, source).call(Account.refund, amount)
            raise

    # A command that is cancelled on its way may still take effect. So a cancel waits for the end.
    moving = asyncio.create_task(move())
    try:
        await asyncio.shield(moving)
    except asyncio.CancelledError:
        await asyncio.wait([moving])
        raise
