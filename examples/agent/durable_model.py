"""Makes each request that a Pydantic AI agent sends to its model a step, which streams its text."""

import os
from typing import Any

from pydantic_ai.messages import (
    ModelMessage,
    ModelMessagesTypeAdapter,
    ModelResponse,
    PartDeltaEvent,
    PartStartEvent,
    TextPart,
    TextPartDelta,
)
from pydantic_ai.models import ModelRequestParameters, infer_model
from pydantic_ai.models.wrapper import WrapperModel
from pydantic_ai.settings import ModelSettings

import wakeline

language_model = infer_model(os.environ.get("AGENT_MODEL", "test"))

# The agent makes these anew each time that it runs, and a replay must ask for what is recorded.
_OF_ONE_EXECUTION = ("timestamp", "run_id", "conversation_id")


@wakeline.step(retry=3, timeout="5m")
async def ask_model(
    ctx: wakeline.Context,
    messages: list[dict[str, Any]],
    settings: dict[str, Any],
    parameters: ModelRequestParameters,
) -> ModelResponse:
    conversation = ModelMessagesTypeAdapter.validate_python(messages)
    request = language_model.request_stream(conversation, ModelSettings(**settings), parameters)
    async with request as response:
        async for event in response:
            match event:
                case PartStartEvent(part=TextPart(content=text)):
                    ctx.stream(text)
                case PartDeltaEvent(delta=TextPartDelta(content_delta=text)):
                    ctx.stream(text)
    return response.get()


class DurableModel(WrapperModel):
    """Give this to an agent as its model."""

    def __init__(self) -> None:
        super().__init__(language_model)

    async def request(
        self,
        messages: list[ModelMessage],
        model_settings: ModelSettings | None,
        model_request_parameters: ModelRequestParameters,
    ) -> ModelResponse:
        stored = ModelMessagesTypeAdapter.dump_python(messages, mode="json")
        for message in stored:
            for fields in (message, *message["parts"]):
                for name in _OF_ONE_EXECUTION:
                    fields.pop(name, None)
        return await ask_model(stored, dict(model_settings or {}), model_request_parameters)
