"""Reads the filters as users give them: in Python, on the command line, or in a URL."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, TypedDict

from ...domain.errors import InputError
from ...domain.statuses import parse_status
from ...domain.times import parse_time_or_age
from ...domain.values import Json, as_text, decode, escape_surrogates
from ...domain.wording import choices, quote
from ..stream_row import storable, to_microseconds
from ..terms import input_term, tag_term
from .filters import ALL_STATUSES, RunFilter, StartKey

_MAX_VALUES = 100
_MAX_LENGTH = 4000
_JSON_SCALAR = re.compile(r'true|false|null|-?\d.*|".*"')
_LONG_NAMES = {"since": "created_since", "until": "created_until", "key": "start_key"}


class _OfOneWorkflow(TypedDict, total=False):
    status: str | Sequence[str] | None
    version: str | int | Sequence[str | int] | None
    created_since: datetime | timedelta | str | None
    created_until: datetime | timedelta | str | None
    start_key: str | None
    where: Mapping[str, Any] | Sequence[str] | None
    error: str | None
    failed_task: str | None
    waiting_for: str | None
    unresolved: bool


class Filters(_OfOneWorkflow, total=False):
    """The filters, as keywords. They combine by "and", and the values of one list by "or"."""

    workflow: str | Sequence[str] | None


class _ShortNames(TypedDict, total=False):
    since: datetime | timedelta | str | None
    until: datetime | timedelta | str | None
    key: str | None


class FiltersOrShort(Filters, _ShortNames):
    """The same, for a method in which the short names are free."""


class ReplayFilters(_OfOneWorkflow, _ShortNames):
    """The same, for a method that is given a workflow."""


def without_blanks(options: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out an empty `workflow` or `status`, which in a mere list of runs stands for any."""
    return {
        name: value
        for name, value in options.items()
        if name not in ("workflow", "status") or value not in ("", [""], ("",))
    }


def require_no_blanks(options: Mapping[str, Any]) -> None:
    """Raise `InputError` for a filter that is None or empty, which would widen an action."""
    for name, value in options.items():
        if value is None or (isinstance(value, Collection) and not value and value != ""):
            raise InputError(f"the filter {name} is {quote(value)}. Leave it out to act on all.")


def parse_filters(options: Mapping[str, Any], now: datetime) -> RunFilter:
    """Return the filter that some options describe, or raise `InputError`."""
    given = _by_long_names(options)
    statuses = frozenset(map(parse_status, _texts("status", given.get("status"))))
    return RunFilter(
        workflows=_texts("workflow", given.get("workflow")),
        statuses=statuses or ALL_STATUSES,
        versions=_texts("version", given.get("version")),
        since=_time(given.get("created_since"), now),
        until=_time(given.get("created_until"), now),
        start_key=_start_key(_text("start_key", given.get("start_key"))),
        where=_where(given.get("where")),
        error=_text("error", given.get("error")),
        failed_task=_text("failed_task", given.get("failed_task")),
        waiting_for=_text("waiting_for", given.get("waiting_for")),
        unresolved=bool(given.get("unresolved")),
    )


def _by_long_names(options: Mapping[str, Any]) -> dict[str, Any]:
    given = {}
    for name, value in options.items():
        long_name = _LONG_NAMES.get(name, name)
        if long_name not in Filters.__annotations__:
            hint = choices("where" if name in ("tag", "tags") else name, Filters.__annotations__)
            raise InputError(f"{quote(name)} is no filter.{hint}")
        if value is not None and long_name in given:
            raise InputError(f"the filter {long_name} is given twice, once by its short name.")
        if value is not None:
            given[long_name] = value
    return given


def _text(name: str, value: object) -> str | None:
    if value is None:
        return None
    # Empty text is most often an unset variable, and must not widen a selection to all runs.
    if not (isinstance(value, str) and 0 < len(value) <= _MAX_LENGTH):
        raise InputError(
            f"the filter {name} takes text of 1 to {_MAX_LENGTH:,} characters, not {quote(value)}."
        )
    return storable(escape_surrogates(value))


def _texts(name: str, values: object) -> tuple[str, ...]:
    if values is None:
        return ()
    listed = list(values) if isinstance(values, list | tuple | set | frozenset) else [values]
    if len(listed) > _MAX_VALUES:
        raise InputError(f"the filter {name} takes at most {_MAX_VALUES} values.")
    if name == "version":
        listed = [str(value) if type(value) is int else value for value in listed]
    return tuple(dict.fromkeys(_text(name, value or "") or "" for value in listed))


def _time(value: object, now: datetime) -> int | None:
    return None if value is None else to_microseconds(parse_time_or_age(value, now))


def _start_key(text: str | None) -> StartKey | None:
    return None if text is None else StartKey(text.removesuffix("*"), text.endswith("*"))


def _where(conditions: object) -> tuple[tuple[str, ...], ...]:
    if isinstance(conditions, Mapping):
        if len(conditions) > _MAX_VALUES:
            raise InputError(f"the filter where takes at most {_MAX_VALUES} values.")
        return tuple(_terms_for(name, value) for name, value in conditions.items())
    terms = []
    for pair in _texts("where", conditions):
        name, equals, text = pair.partition("=")
        if not (name and equals):
            raise InputError(f"the filter where takes KEY=VALUE, not {quote(pair)}.")
        if name.endswith(("<", ">", "!")):
            raise InputError(f"the filter where tests only for equality, unlike {quote(pair)}.")
        terms.append(_terms_for(name, text))
    return tuple(terms)


def _terms_for(name: object, value: Json) -> tuple[str, ...]:
    """Return the terms of which a run must have one. Text also stands for the JSON it spells."""
    key = _text("where", name or "") or ""
    if not _is_scalar(value):
        raise InputError(
            f"the filter where compares {quote(key)} with text, a number, a boolean or null, "
            f"not with {quote(value)}."
        )
    if isinstance(value, str):
        value = escape_surrogates(value)
    terms = [tag_term(key, as_text(value)), input_term(key, value)]
    if isinstance(value, str) and _JSON_SCALAR.fullmatch(value):
        with suppress(ValueError):
            terms.append(input_term(key, decode(value)))
    return tuple(dict.fromkeys(terms))


def _is_scalar(value: object) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, str | int)
