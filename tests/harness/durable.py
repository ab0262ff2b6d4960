"""Steps that the tests of durable functions share."""

import wakeline


@wakeline.step
async def double(number: int) -> int:
    return 2 * number


@wakeline.step
def shout(text: str) -> str:
    return text.upper()


@wakeline.step
async def refuse(code: str):
    raise wakeline.TaskError(code, "it says no")


def statuses(run):
    return {name: task.status for name, task in run.state().tasks.items()}
