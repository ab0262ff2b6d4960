"""What a migration changes in a run's definition."""

from dataclasses import dataclass

from ..domain.definitions.plan import Plan
from .record import JsonRecord


@dataclass(frozen=True)
class Migration(JsonRecord):
    """A run's move to another definition, with the tasks in which the two differ."""

    run: str
    workflow: str
    from_definition: str
    from_version: str | None
    definition: str
    version: str | None
    added: list[str]
    removed: list[str]
    changed: list[str]
    dry_run: bool


def migration_between(run: str, old: Plan, new: Plan, dry_run: bool) -> Migration:
    """Return the migration from one plan to another."""
    old_tasks = old.document["tasks"]
    new_tasks = new.document["tasks"]
    return Migration(
        run=run,
        workflow=new.name,
        from_definition=old.digest,
        from_version=old.definition.version,
        definition=new.digest,
        version=new.definition.version,
        added=[name for name in new_tasks if name not in old_tasks],
        removed=[name for name in old_tasks if name not in new_tasks],
        changed=[name for name, task in new_tasks.items() if old_tasks.get(name, task) != task],
        dry_run=dry_run,
    )
