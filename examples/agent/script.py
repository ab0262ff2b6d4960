"""A scripted model for the tests: it looks an order up, refunds it if it is lost, and says so."""

from collections.abc import AsyncIterator

from pydantic_ai.messages import ModelMessage, ToolReturnPart
from pydantic_ai.models.function import AgentInfo, DeltaToolCall, DeltaToolCalls


async def reply(messages: list[ModelMessage], _: AgentInfo) -> AsyncIterator[str | DeltaToolCalls]:
    latest = messages[-1].parts[-1]
    if not isinstance(latest, ToolReturnPart):
        yield {0: DeltaToolCall("look_up", '{"order": "A-17"}')}
    elif latest.content == "lost in the post":
        yield {0: DeltaToolCall("refund", '{"order": "A-17"}')}
    else:
        for token in ("Your ", "order ", "is ", f"{latest.content}."):
            yield token
