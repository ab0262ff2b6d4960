"""The placeholders that a definition's texts may have."""

import re

VARIABLE = re.compile(r"\$\{(?P<variable>\w+)\}")
"""`${NAME}` stands for a variable in the worker's environment."""

CONTEXT_KEY = re.compile(r"\{\{\s*(?P<key>[^{}]*?)\s*\}\}")
"""`{{key}}` stands for a value in the task's context."""
