"""The views `wakeline_runs` and `wakeline_events`. Their columns are public, unlike the tables'."""

from collections.abc import Mapping, Sequence

from ...domain.batching import batched
from .backend import Dialect, Transaction

_MAX_QUERIES_PER_UNION = 100  # SQLite allows 500.


def create_views(transaction: Transaction, prefixes: Mapping[str, str]) -> None:
    """Define both views over all namespaces. `prefixes` has their tables' prefixes, by name."""
    dialect = transaction.dialect
    runs = []
    events = []
    for namespace, prefix in prefixes.items():
        quoted = namespace.replace("'", "''")
        label = f"CAST('{quoted}' AS TEXT) AS namespace"
        runs += [_runs_query(dialect, label, prefix, table) for table in ("runs", "unended")]
        events.append(_events_query(dialect, label, prefix))
    for name, queries in (("wakeline_runs", runs), ("wakeline_events", events)):
        for statement in dialect.replace_view:
            transaction.execute(statement.format(name=name, query=_union(queries)))


def _runs_query(dialect: Dialect, label: str, prefix: str, table: str) -> str:
    as_time = dialect.as_time.format
    first_event = f"{prefix}events WHERE originator_id = id AND originator_version = 1"
    return f"""
        SELECT {label}, id, workflow, version, definition, status, start_key AS key, parent, origin,
            {as_time("created_at")} AS created_at, {as_time("ended_at")} AS ended_at,
            (SELECT {dialect.input_in.format(dialect.event_data)} FROM {first_event}) AS input,
            error_code, error_message, error_task, position, head,
            {as_time("erased_at")} AS erased_at, erased_by, erased_reason
        FROM {prefix}{table} WHERE workflow IS NOT NULL
    """


def _events_query(dialect: Dialect, label: str, prefix: str) -> str:
    time, task, actor, digest = map(dialect.header_field.format, range(4))
    return f"""
        SELECT {label}, {dialect.notification_id} AS notification_id, originator_id AS run,
            originator_version AS position, {dialect.event_time.format(time)} AS time,
            topic AS type, NULLIF({task}, '') AS task, {actor} AS actor,
            {dialect.event_data} AS data, {digest} AS hash
        FROM {prefix}events
    """


def _union(queries: Sequence[str]) -> str:
    size = _MAX_QUERIES_PER_UNION
    if len(queries) > size:
        groups = batched(queries, size)
        queries = [f"SELECT * FROM ({_union(group)}) AS some_namespaces" for group in groups]
    return " UNION ALL ".join(queries)
