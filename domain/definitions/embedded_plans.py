"""Plans that an event holds whole, so that whoever has the events can fold them."""

from collections.abc import Mapping
from functools import lru_cache

from ..errors import HistoryError
from .plan import Plan


def texts_of(plan: Plan) -> dict[str, str]:
    """Return the stored form of a plan and of all that it includes, by digest."""
    return {digest: member.text for digest, member in plan.family().items()}


def plan_from_texts(digest: str, texts: Mapping[str, str]) -> Plan:
    """Return a plan from what `texts_of` gave, or raise `HistoryError`."""
    return _parse(digest, tuple(texts.items()))


@lru_cache(maxsize=32)  # Many runs are migrated to the same plan.
def _parse(digest: str, texts: tuple[tuple[str, str], ...]) -> Plan:
    plans = {plan.digest: plan for plan in (Plan.from_text(text) for _, text in texts)}
    try:
        for plan in plans.values():
            plan.included = {child: plans[child] for child in plan.children.values()}
        return plans[digest]
    except KeyError:
        raise HistoryError("a definition that it names is missing, or has been changed") from None
