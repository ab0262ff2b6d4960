"""The public names. `wakeline` hands them out, and imports this on first use."""

from .adapters.api.async_client import AsyncClient, connect_async
from .adapters.api.async_entity import AsyncEntityHandle
from .adapters.api.async_run import AsyncRun
from .adapters.api.sync_client import Client, connect
from .adapters.api.sync_entity import EntityHandle
from .adapters.api.sync_run import Run
from .adapters.bodies.depends import Depends
from .adapters.durable.context import DurableContext, SyncDurableContext
from .adapters.durable.step import Step, step
from .adapters.entities.commands import command
from .adapters.entities.entity import Entity
from .adapters.graphs.graph import Graph, Route
from .adapters.graphs.reactor import Accumulator, Reactor
from .adapters.history.application import Follower, open_history
from .adapters.hosts import asgi, worker_lifespan
from .adapters.jobs.decorator import job
from .adapters.jobs.default_client import configure, default_client
from .adapters.jobs.durable_decorator import durable
from .adapters.jobs.job import Job
from .adapters.jobs.starter import JobStarter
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
from .application.backups.backup import BackedUp
from .application.backups.streams import Restored
from .application.code.context import Context
from .application.code.middleware import Middleware, Start, add_middleware
from .application.commands.archive import Archived
from .application.commands.backfill import Backfilled
from .application.commands.erase import Erased
from .application.commands.imports import Imported
from .application.commands.items import Outcome
from .application.commands.rebuild import Rebuilt
from .application.history.retainer import Retained
from .application.queries.limits import LimitState
from .application.sources.strategies import (
    PollingStrategy,
    SourceContext,
    TriggerStrategy,
    WorkSource,
)
from .domain.definitions.rules import Rule
from .domain.errors import (
    ArchivedError,
    ClosedError,
    ConcurrencyLimitError,
    DefinitionError,
    DeniedError,
    ErasedError,
    HistoryError,
    InputError,
    NotFoundError,
    Refuse,
    RefusedError,
    RunFailedError,
    StatementError,
    StepError,
    StoreError,
    StoreUnavailableError,
    TaskError,
    WaitTimeoutError,
    WakelineError,
)
from .domain.events import Event
from .domain.failures import Error
from .domain.runs.requeue import Requeue
from .domain.runs.results import Result
from .domain.sources.definition import Work
from .domain.statuses import RunStatus, TaskStatus
from .projections.audit.verification import Verification
from .projections.diff import Diff
from .projections.divergence import Divergence
from .projections.entity_state import EntityState
from .projections.migration import Migration
from .projections.output import LogLine, NewAttempt
from .projections.reactor_state import ReactorState
from .projections.replay.replay import Replay
from .projections.replay.what_if import WhatIf, WhatIfSummary
from .projections.run_state import Progress, RunState, RunSummary, TaskState
from .projections.search.findings import WhyAll
from .projections.search.grouping import Group
from .projections.source_state import SourceState
from .projections.task_detail import TaskDetail
from .projections.waiting import Waiting
from .projections.why.run import WhyRun
from .projections.why.task import Why

__all__ = [
    "Accumulator",
    "Archived",
    "ArchivedError",
    "AsyncClient",
    "AsyncEntityHandle",
    "AsyncRun",
    "BackedUp",
    "Backfilled",
    "Client",
    "ClosedError",
    "ConcurrencyLimitError",
    "Context",
    "DefinitionError",
    "DeniedError",
    "Depends",
    "Diff",
    "Divergence",
    "DurableContext",
    "Entity",
    "EntityHandle",
    "EntityState",
    "Erased",
    "ErasedError",
    "Error",
    "Event",
    "Follower",
    "Graph",
    "Group",
    "HistoryError",
    "Imported",
    "InputError",
    "Job",
    "JobStarter",
    "LimitState",
    "LogLine",
    "Middleware",
    "Migration",
    "NewAttempt",
    "NotFoundError",
    "Outcome",
    "PollingStrategy",
    "Progress",
    "Reactor",
    "ReactorState",
    "Rebuilt",
    "Refuse",
    "RefusedError",
    "Replay",
    "Requeue",
    "Restored",
    "Result",
    "Retained",
    "Retry",
    "Route",
    "Rule",
    "Run",
    "RunFailedError",
    "RunState",
    "RunStatus",
    "RunSummary",
    "SourceContext",
    "SourceState",
    "Start",
    "StatementError",
    "Step",
    "StepError",
    "StoreError",
    "StoreUnavailableError",
    "SyncDurableContext",
    "TaskDetail",
    "TaskError",
    "TaskState",
    "TaskStatus",
    "TriggerStrategy",
    "Verification",
    "WaitTimeoutError",
    "Waiting",
    "WakelineError",
    "WhatIf",
    "WhatIfSummary",
    "Why",
    "WhyAll",
    "WhyRun",
    "Work",
    "WorkSource",
    "Workflow",
    "add_middleware",
    "all_of",
    "always",
    "any_of",
    "asgi",
    "command",
    "configure",
    "connect",
    "connect_async",
    "context_value",
    "default_client",
    "durable",
    "job",
    "load",
    "none_of",
    "open_history",
    "step",
    "task_failed",
    "task_skipped",
    "task_success",
    "worker_lifespan",
]
