"""Classifies a new issue, and pages somebody if it is urgent."""

from wakeline import Workflow, context_value

triage = Workflow("triage", output="file")


@triage.task
def classify(title: str, body: str, labels: list[str]) -> dict[str, str]:
    is_urgent = "urgent" in labels or "outage" in f"{title} {body}".lower()
    return {"priority": "urgent" if is_urgent else "normal"}


@triage.task(needs=classify, when=context_value("priority", "equals", "urgent"))
def page(prompt: str) -> None:
    print(f"paging: {prompt}")


@triage.task(needs=classify)
def file(prompt: str, priority: str) -> str:
    return f"[{priority}] {prompt}"
