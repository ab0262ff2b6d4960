"""Checks a workflow's own `schedule`, which needs the calendar and the time zones."""

from ...domain.definitions.workflow import WorkflowDefinition
from ...domain.errors import InputError
from ...domain.sources.definition import check_tick_input


def check_schedule(workflow: WorkflowDefinition) -> None:
    """Raise `ValueError` unless the schedule comes due, and its ticks could start runs."""
    if workflow.schedule is None:
        return
    from ...application.sources.strategies import SourceContext
    from ..sources.types.schedules import Cron

    settings = {"expression": workflow.schedule, "timezone": workflow.timezone}
    Cron(settings, SourceContext(workflow.name, poll_interval=0)).next_time()
    try:
        check_tick_input(workflow, {})
    except InputError as error:
        raise ValueError(
            f"a tick gives only fire_time and cron_expression, and {error} "
            "Allow those two, and give the other keys defaults."
        ) from None
