"""What programs may rely on. A name or a parameter that is released can never be taken away."""

import inspect

import pytest

import wakeline

NAMES = """
    Archived ArchivedError AsyncClient AsyncRun Client ClosedError Context DefinitionError Diff
    Error Event HistoryError Imported InputError NotFoundError Rebuilt RefusedError Replay Result
    Retry Rule Run RunState RunStatus RunSummary StoreError StoreUnavailableError TaskDetail
    TaskError TaskState TaskStatus Verification WaitTimeoutError WakelineError WhatIf WhatIfSummary
    Why WhyRun Workflow all_of always any_of connect connect_async context_value load none_of
    task_failed task_skipped task_success DeniedError Outcome StatementError
    PollingStrategy SourceContext TriggerStrategy Work WorkSource
    Accumulator Graph Reactor ReactorState Route
"""


def test_the_public_names_are_exactly_these():
    assert sorted(wakeline.__all__) == sorted(NAMES.split())


@pytest.mark.parametrize("name", ["Client", "Run"])
def test_the_sync_and_async_twins_have_the_same_calls(name):
    def calls(kind):
        return {
            name: [
                (one.name, one.kind, one.default)
                for one in inspect.signature(call).parameters.values()
            ]
            for name, call in vars(kind).items()
            if not name.startswith("_")
        }

    assert calls(getattr(wakeline, name)) == calls(getattr(wakeline, f"Async{name}"))
