"""What an `http` task asks of a service."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ..fields import Model, Text
from ..values import as_json
from ..wording import quote

_UP_TO_THE_PATH = re.compile(r"https?://[^/?#\\{]+(?:[/?]|$)", re.IGNORECASE)


def has_fixed_host(url: str) -> bool:
    """Tell whether a URL names its scheme and its host before any `{{key}}`."""
    return bool(_UP_TO_THE_PATH.match(url))


def _url(url: str) -> str:
    if not has_fixed_host(re.sub(r"\$\{\w+\}", "x", re.sub(r"^\$\{\w+\}", "http://x", url))):
        raise ValueError(
            f"{quote(url)} must begin with http://, https:// or a ${{VARIABLE}}, "
            "and have any {{key}} after the slash that ends its host"
        )
    return url


def _upper_case(value: Any) -> Any:
    return value.strip().upper() if isinstance(value, str) else value


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


class HttpCall(Model):
    """A request. `{{key}}` stands for a value of the context, and `${NAME}` for a variable."""

    url: Annotated[Text, AfterValidator(_url)]
    method: Annotated[
        Literal["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"], BeforeValidator(_upper_case)
    ] = "POST"
    headers: dict[Text, Annotated[Text, BeforeValidator(_as_text)]] = Field(default_factory=dict)
    json_: Annotated[Any, AfterValidator(as_json)] = Field(
        None, alias="json", description="The body. Default: the context."
    )
