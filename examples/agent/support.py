"""A support agent on Pydantic AI. It may look orders up, and refunds only with a person's approval.

AGENT_MODEL names its model, in Pydantic AI's terms.
"""

from durable_model import DurableModel
from pydantic import BaseModel
from pydantic_ai import Agent, RunContext

import wakeline

ORDERS = {"A-17": "lost in the post"}

agent = Agent(
    DurableModel(),
    deps_type=wakeline.DurableContext,
    instructions="Help the customer. Refund an order only if it is lost.",
)


class Approval(BaseModel):
    approved: bool


@agent.tool_plain
@wakeline.step(retry=3)
async def look_up(order: str) -> str:
    """Say where an order is."""
    return ORDERS.get(order, "unknown")


@wakeline.step(retry=3)
async def pay_back(ctx: wakeline.Context, order: str) -> str:
    ctx.log.info("refunding", order=order, key=ctx.idempotency_key)
    return "refunded"


@agent.tool
async def refund(run: RunContext[wakeline.DurableContext], order: str) -> str:
    """Refund an order, if a person approves."""
    try:
        answer = await run.deps.wait_for(
            "approval", Approval, timeout="3d", prompt=f"Refund order {order}?"
        )
    except TimeoutError:
        return "nobody has approved it"
    return await pay_back(order) if answer.approved else "refused"


@wakeline.durable
async def support(ctx: wakeline.DurableContext, question: str) -> str:
    """Answer a customer."""
    result = await agent.run(question, deps=ctx)
    return result.output
