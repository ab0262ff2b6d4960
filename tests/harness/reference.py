"""The legal transitions and the contexts, as the manual describes them."""

# Written out again from the reference, so that the test does not lean on the code that it checks.
UNENDED = "pending ready enqueued running"
LEGAL = {
    "run.created": ("none", "pending"),
    "run.started": ("pending", "running"),
    "run.paused": ("running", "paused"),
    "run.resumed": ("paused", "running"),
    "run.completed": ("running", "completed"),
    "run.failed": ("running", "failed"),
    "run.cancelled": ("pending running paused", "cancelled"),
    "run.expired": ("running paused", "running"),
    "run.cancelling": ("pending running paused", "running"),
    "run.signalled": ("pending running paused", None),
    "run.delivered": ("running paused", None),
    "task.blocked": ("ready", "ready"),
    "task.ready": ("pending", "ready"),
    "task.enqueued": ("ready", "enqueued"),
    "task.requeued": ("enqueued running", "ready"),
    "task.restored": ("running", None),
    "task.interrupted": ("running", "ready"),
    "task.started": ("enqueued", "running"),
    "task.retrying": ("running", "ready"),
    "task.completed": ("running", "completed"),
    "task.failed": ("running ready", "failed"),
    "task.reopened": ("failed skipped", "ready"),
    "task.skipped": (UNENDED, "skipped"),
}


def check_transitions(document, events):
    statuses = {"": "none", **dict.fromkeys(document["tasks"], "pending")}
    for position, event in enumerate(events, 1):
        sources, target = LEGAL[event.type]
        assert event.position == position
        assert statuses[""] not in ("completed", "failed", "cancelled")
        assert statuses.setdefault(event.task, "pending") in sources.split()
        if event.type == "task.started":
            task = document["tasks"].get(event.task, {})
            assert statuses[""] == "running"
            if task.get("join") == "all" or task.get("when"):
                assert not any(statuses[name] in UNENDED.split() for name in task["needs"])
        statuses[event.task] = target or statuses[event.task]
    assert not set(statuses.values()) & set(UNENDED.split())


def expected_context(document, run_input, fold, name):
    """Work out a context the slow way that the reference describes."""
    task = fold.tasks[name]
    sources = document["tasks"][name]["needs"] if task.after is None else task.after
    merged = {} if sources else dict(run_input)
    for source in sorted(sources, key=lambda one: fold.tasks[one].status == "completed"):
        merged |= expected_context(document, run_input, fold, source)
        merged |= result if isinstance(result := fold.tasks[source].result, dict) else {}
        merged |= {source: result} if isinstance(result, list) else {}
    return merged
