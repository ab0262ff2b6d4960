import re

_OF_UNFINISHED_RUNS = (
    *("agenda", "offers", "held", "limit", "checkpoints", "pieces"),
    *("ranked", "waiters", "restarts"),
)
_LISTS_AND_GROUPS = re.compile(r":list:(pending|running)$|:run:group\.")


def leftovers(server, namespace):
    """Return what ended runs and stopped workers should not have left on a server."""
    found = []
    for key in server.client.scan_iter(f"wakeline:{{{namespace}:*", count=1000):
        family = key.partition("}:")[2].partition(":")[0]
        if family in _OF_UNFINISHED_RUNS or _LISTS_AND_GROUPS.search(key):
            found.append(key)
        elif family == "queue":
            groups = server.client.xinfo_groups(key)
            if server.client.xlen(key) or any(one["consumers"] or one["pending"] for one in groups):
                found.append(key)
    return found
