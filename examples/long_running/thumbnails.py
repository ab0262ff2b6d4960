"""A batch map: each photo is resized by its own task, under a rate limit that all runs share."""

from wakeline import Workflow

thumbnails = Workflow("thumbnails", output="index")


@thumbnails.task(for_each="photos", retry=2, limit={"name": "resizer", "rate": "10/s"})
def resize(item: str) -> str:
    return f"small-{item}"


@thumbnails.task(needs=resize)
def index(resize: list[str]) -> str:
    return " ".join(resize)
