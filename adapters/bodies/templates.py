"""Fills the `${VARIABLE}` and `{{key}}` placeholders in the request of an `http` task."""

import os
import re
from urllib.parse import quote as percent_encode

from ...application.code.bodies import AttemptError
from ...application.code.context import Context
from ...application.code.facades import unwrap
from ...application.output.attempt_output import mask_in_logs
from ...domain.definitions.placeholders import CONTEXT_KEY, VARIABLE
from ...domain.failures import BAD_ARGUMENTS, Error
from ...domain.masks import Masks
from ...domain.values import MISSING, Json, encode, escape_surrogates
from ...domain.wording import quote, suggestion

_PLACEHOLDER = re.compile(f"{VARIABLE.pattern}|{CONTEXT_KEY.pattern}")


class TemplateRenderer:
    """Renders the templates of one request, and remembers which variables they used.

    Both kinds of placeholder are filled in one pass. Otherwise a context value that contains
    `${NAME}` could read the worker's environment.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._masks = Masks()

    def render_variables(self, template: str) -> str:
        """Fill in the environment variables, and leave the context's placeholders alone."""
        return VARIABLE.sub(self._replacement, template)

    def render_text(self, template: str) -> str:
        """Fill in all placeholders."""
        return _PLACEHOLDER.sub(self._replacement, template)

    def render_url(self, template: str) -> str:
        """Fill in all placeholders, percent-encoding the values from the context."""
        return _PLACEHOLDER.sub(self._url_replacement, template)

    def render_json(self, template: Json) -> Json:
        """Fill in every string. One that is only a `{{key}}` becomes the value, of any type."""
        if isinstance(template, dict):
            return {key: self.render_json(value) for key, value in template.items()}
        if isinstance(template, list):
            return [self.render_json(item) for item in template]
        if not isinstance(template, str):
            return template
        match = _PLACEHOLDER.fullmatch(template)
        if match and not match["variable"]:
            return self._context_value(match["key"])
        return self.render_text(template)

    def mask(self, text: str) -> str:
        """Replace the values of the variables that were used, which may be secret, with names."""
        return self._masks.apply(escape_surrogates(text))

    def _replacement(self, match: re.Match[str]) -> str:
        if match["variable"]:
            return self._variable(match["variable"])
        value = self._context_value(match["key"])
        return value if isinstance(value, str) else encode(value)

    def _url_replacement(self, match: re.Match[str]) -> str:
        text = self._replacement(match)
        if match["variable"]:
            return text
        is_in_path = "?" not in match.string[: match.start()]
        if is_in_path and text in ("", ".", ".."):
            raise bad_arguments(f"{quote(match['key'])} is {quote(text)}, which changes the path.")
        return percent_encode(text, safe="")

    def _variable(self, name: str) -> str:
        value = os.environ.get(name)
        if not value:
            raise AttemptError(Error("missing_variable", f"this worker has no variable {name}."))
        self._masks.add(value, f"${{{name}}}")
        mask_in_logs(value, f"${{{name}}}")
        return value

    def _context_value(self, key: str) -> Json:
        _, value = unwrap(self._context).view.find(key)
        if value is MISSING:
            placeholder = "{{" + key + "}}"
            hint = suggestion(key, self._context)
            raise bad_arguments(f"{placeholder} is not in the context.{hint}")
        return value


def bad_arguments(message: str) -> AttemptError:
    """Return the failure of an attempt whose request cannot be built."""
    return AttemptError(Error(BAD_ARGUMENTS, message))
