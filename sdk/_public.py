"""The public names. `wakeline` hands them out, and imports this on first use."""

from .adapters.api.async_client import AsyncClient, connect_async
from .adapters.api.async_run import AsyncRun
from .adapters.api.sync_client import Client, connect
from .adapters.api.sync_run import Run
from .adapters.workflows.loading import load
from .adapters.workflows.retry import Retry
from .adapters.workflows.rules import (
    all_of,
    always,
    any_of,
    context_value,
    none_of,
    task_failed,
    task_skipped,
    task_success,
)
from .adapters.workflows.workflow import Workflow
from .application.worker.code import Context
from .domain.errors import (
    ArchivedError,
    ClosedError,
    DefinitionError,
    HistoryError,
    InputError,
    NotFoundError,
    RefusedError,
    StoreError,
    StoreUnavailableError,
    TaskError,
    WaitTimeoutError,
    WakelineError,
)
from .domain.events import Event
from .domain.failures import Error
from .domain.rules import Rule
from .domain.statuses import RunStatus, TaskStatus
from .projections.results import Result
from .projections.state import RunState, RunSummary, TaskState

__all__ = [
    "ArchivedError",
    "AsyncClient",
    "AsyncRun",
    "Client",
    "ClosedError",
    "Context",
    "DefinitionError",
    "Error",
    "Event",
    "HistoryError",
    "InputError",
    "NotFoundError",
    "RefusedError",
    "Result",
    "Retry",
    "Rule",
    "Run",
    "RunState",
    "RunStatus",
    "RunSummary",
    "StoreError",
    "StoreUnavailableError",
    "TaskError",
    "TaskState",
    "TaskStatus",
    "WaitTimeoutError",
    "WakelineError",
    "Workflow",
    "all_of",
    "always",
    "any_of",
    "connect",
    "connect_async",
    "context_value",
    "load",
    "none_of",
    "task_failed",
    "task_skipped",
    "task_success",
]
