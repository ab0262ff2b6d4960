"""A small workflow that fails, waits or completes, as its input says."""

from wakeline import Context, TaskError, Workflow, context_value


def shop(name="orders", declines=("JPY",), **options):
    """Return a workflow whose `charge` fails for some currencies."""

    def charge(ctx: Context, currency="EUR"):
        if currency in declines:
            ctx.log.warning("declined", currency=currency)
            raise TaskError("http_402", f"The bank takes no {currency}")
        return {"charged": ctx.idempotency_key}

    workflow = Workflow(name, **options)
    workflow.add("charge", charge)
    asked = context_value("review", "equals", True)
    workflow.add("review", wait_for="approval", needs="charge", when=asked)
    return workflow


def settled(run):
    """Return whether a run has ended, or waits for its review."""
    state = run.state()
    return state.ended_at or state.tasks["review"].status == "running"
