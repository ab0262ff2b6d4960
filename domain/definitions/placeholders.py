"""The placeholders that a definition's texts may have."""

import re

VARIABLE = re.compile(r"\$\{(?P<variable>\w+)\}")
"""`${NAME}` stands for a variable in the worker's environment."""

CONTEXT_KEY = re.compile(r"\{\{\s*(?P<key>[^{}]*?)\s*\}\}")
"""`{{key}}` stands for a value in the task's context."""


def sole_key(value: object) -> str | None:
    """Return the key if a value is one `{{key}}` and nothing else."""
    match = CONTEXT_KEY.fullmatch(value.strip()) if isinstance(value, str) else None
    return match["key"] if match else None
