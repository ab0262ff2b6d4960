"""Holds the promises against the raw streams and the log of effects. It uses no engine code."""

import hashlib
import json
import re
from collections import Counter, defaultdict
from itertools import accumulate

from tests.chaos.witness import PREFIX, event_of
from tests.chaos.workflows import ATTEMPTS, LIMIT

ENDINGS = ("run.completed", "run.failed", "run.cancelled")
FAILING = ("saga", "poison")


def read_histories(server):
    """Return the events of the runs that Redis has."""
    histories = {}
    for key in server.client.scan_iter(f"{PREFIX}run:{'[0-9a-f]' * 24}", count=1000):
        if entries := server.client.xrange(key):
            histories[key.rpartition(":")[2]] = [event_of(*entry) for entry in entries]
    return histories


def is_run(stream):
    return re.fullmatch("[0-9a-f]{24}", stream) is not None


def violations(histories, fed, has_failed_over):
    """Yield each broken promise as its kind and a description. No fail-over may break these."""
    for run, events in histories.items():
        yield from _of_history(run, events)
        if events[-1]["type"] not in ENDINGS:
            yield "stranded", f"run {run} stopped at {events[-1]['type']}"
        elif events[-1]["type"] == "run.failed" and events[0]["data"]["workflow"] not in FAILING:
            yield "failed", f"run {run} failed with {events[-1]['data']['error']}"
        # After a fail-over, the feed points again to the events that the database then lacks.
        once_each = list({event["hash"]: event for event in fed[run]}.values())
        if (once_each if has_failed_over else fed[run]) != events:
            yield "lost", f"the feed does not hold each event of {run} once"
    creations = [events[0]["data"] for events in histories.values()]
    roots = [data for data in creations if "key" in data and "restart" not in data]
    for key, times in Counter(root["key"] for root in roots).items():
        if times > 1:
            yield "doubled", f"the key {key} started {times} runs"
    yield from _of_long_running_work(histories)
    yield from _of_durable_functions(histories)


def violations_of_durability(histories, effects, starts, cancels):
    """Do the same for the promises that hold only if no acknowledged commit is lost."""
    yield from _of_commands(histories, starts, cancels)
    yield from _of_effects(histories, effects)


class Copies:
    """Does the same for the history database, for what it has gained in each round."""

    def __init__(self, database, has_failed_over):
        self._database = database
        self._has_failed_over = has_failed_over
        self._checked_until = 0
        self._checked_events = 0

    def violations(self, kept, in_redis):
        """`kept` has the events that Redis has kept since the last call."""
        is_new = f"notification_id > {self._checked_until}"
        rows_of_new = f"id IN (SELECT run FROM wakeline_events WHERE {is_new})"
        heads = dict(
            self._database.query(f"SELECT id, head FROM wakeline_runs WHERE {rows_of_new}")
        )
        copies = self._read_copies(is_new)
        for stream, events in kept.items():
            copy = sorted(copies.pop(stream, []), key=lambda event: event[0])
            expected = [(one["position"], one["type"], one["hash"], one["data"]) for one in events]
            if copy == expected:
                if is_run(stream) and heads.get(stream) != events[-1]["hash"]:
                    yield "miscopied", f"the row of {stream} has another head than its events"
                elif stream in in_redis:
                    yield "left behind", f"run {stream} has not left Redis"
            elif is_run(stream) and stream not in in_redis:
                yield "lost", f"run {stream} is whole in neither store"
            else:
                yield "miscopied", f"{stream} has {len(events)} events, and {len(copy)} copies"
        for stream, copy in copies.items():
            # A run that began and ended within a lost moment looks just like one that has moved.
            if not (self._has_failed_over and max(copy)[1] in ENDINGS):
                yield "miscopied", f"the database has {stream}, which Redis has not kept"

    def later_losses(self):
        """Yield a broken promise if the database no longer has what it had after earlier rounds."""
        events = self._database.value(
            f"SELECT count(*) FROM wakeline_events WHERE notification_id <= {self._checked_until}"
        )
        if events != self._checked_events:
            yield "lost", f"the database had {self._checked_events} events, and now has {events}"

    def _read_copies(self, condition):
        copies = defaultdict(list)
        columns = "notification_id, run, position, type, hash, data"
        query = f"SELECT {columns} FROM wakeline_events WHERE {condition}"
        for number, stream, *fields, data in self._database.query(query):
            copies[stream].append((*fields, json.loads(data) if isinstance(data, str) else data))
            self._checked_until = max(self._checked_until, number)
            self._checked_events += 1
        copies.pop("history", None)  # The database's own announcements.
        return copies


def _of_commands(histories, starts, cancels):
    for run, (n, gain) in starts.items():
        events = histories.get(run)
        if not events or events[0]["data"]["input"] != {"n": n}:
            yield "lost", f"the acknowledged start of {run}"
            continue
        while (successor := _successor(events)) in histories:
            events = histories[successor]
        if successor:
            yield "lost", f"the successor of {run}"
        elif run in cancels and events[-1]["type"] != "run.cancelled":
            yield "lost", f"the acknowledged cancel of {run}"
        elif events[-1]["type"] == "run.completed":
            last = [event for event in events if event["type"] == "task.completed"][-1]
            if last["data"]["result"]["n"] != n + gain:
                yield "wrong", f"run {run} gave {last['data']['result']}"


def _successor(events):
    return events[-1]["data"].get("restart", {}).get("run")


def _of_durable_functions(histories):
    for run, events in histories.items():
        if any(event["type"] == "task.diverged" for event in events):
            yield "wrong", f"a replay of {run} diverged"
        restart = events[0]["data"].get("restart")
        if restart and restart["run"] in histories and _successor(histories[restart["run"]]) != run:
            yield "doubled", f"{run} is not the successor that its predecessor names"
    workflows = {events[0]["data"]["workflow"] for events in histories.values()}
    yield from (("lost", f"every run of {name}") for name in {"looping", "restarting"} - workflows)


def _is_result_of_body(event, start):
    """A function that restarts has no result, and nor have the transfers and their steps."""
    return event["type"] == "task.completed" and "worker" in start and "result" in event["data"]


def _of_history(run, events):
    previous, running, ended = "0" * 64, {}, set()
    for position, event in enumerate(events, 1):
        kind, task, data = event["type"], event["task"], event["data"]
        covered = {"run": run, "position": position, "time": event["time"], "type": kind}
        covered |= {"task": task or None, "actor": event["actor"], "data": data}
        text = previous + json.dumps(covered, ensure_ascii=False, separators=(",", ":"))
        if (previous := hashlib.sha256(text.encode()).hexdigest()) != event["hash"]:
            yield "lost", f"the chain of {run} breaks at {position}"
            return
        if task in ended:
            yield "doubled", f"{task} of {run} has {kind} after its outcome"
        if kind == "task.started":
            running[task] = data
        by_body = _is_result_of_body(event, running.get(task, {}))
        if by_body and data["result"]["attempt"] != running[task]["attempt"]:
            yield "doubled", f"{task} of {run} took the result of an attempt that was given up"
        if kind in ("task.completed", "task.failed", "task.skipped"):
            ended.add(task)


def _of_effects(histories, effects):
    recorded, completed = {}, set()
    for run, events in histories.items():
        interruptions, starts = Counter(), {}
        for event in events:
            task, data = event["task"], event["data"]
            if event["type"] == "task.started":
                starts[task] = data
            if event["type"] in ("task.interrupted", "task.suspended"):
                interruptions[task] += 1
            elif event["type"] == "task.started" and "worker" in data:
                recorded[run, task, str(data["attempt"])] = data["worker"].split(":")[1]
                if data["attempt"] > (1 if task == "charge" else ATTEMPTS + interruptions[task]):
                    yield (
                        "doubled",
                        f"{task} of {run} was started more often than its policy allows",
                    )
            elif _is_result_of_body(event, starts.get(task, {})):
                completed.add((run, task, str(data["result"]["attempt"])))
    attempts = Counter(tuple(effect[:3]) for effect in effects)
    for *attempt, processes in effects:
        if recorded.get(tuple(attempt)) not in processes.split(","):
            yield "unrecorded", f"the body of {attempt} ran with no record of its start"
    yield from (
        ("doubled", f"{one} ran {times} times") for one, times in attempts.items() if times > 1
    )
    yield from (("wrong", f"{one} completed, but never ran") for one in completed - attempts.keys())


def _of_long_running_work(histories):
    changes = []
    for run, events in histories.items():
        kinds = Counter((event["type"], event["task"]) for event in events)
        if kinds["run.signalled", ""] > 1:
            yield "doubled", f"the signal of {run}"
        is_owed = kinds["task.completed", "book"] and kinds["run.failed", ""]
        if is_owed and not kinds["task.started", "book:compensate"]:
            yield "lost", f"the compensation of {run}"
        running = set()
        for event in (event for event in events if event["task"].startswith("each[")):
            if event["type"] == "task.started" or event["task"] in running:
                running ^= {event["task"]}
                changes.append((event["time"], 1 if event["task"] in running else -1))
    if max(accumulate(step for _, step in sorted(changes)), default=0) > LIMIT:
        yield "wrong", "the limit was passed"
