"""Drives the decision and the gate by hand, on a clock that only the test moves."""

from datetime import timedelta

from tests.harness.simulation import START, plan_of
from wakeline.domain.definitions.workflow import TASK_KINDS
from wakeline.domain.failures import Error
from wakeline.domain.items.gate import Gate
from wakeline.domain.items.operations import EvaluationContext
from wakeline.domain.items.schema import DEFAULT_STATUSES, to_json
from wakeline.domain.items.state import ItemsState
from wakeline.domain.items.statements import change_from_fields, compile_statement
from wakeline.domain.items.triggers import Trigger, TriggerSet
from wakeline.domain.runs import commands, forks
from wakeline.domain.runs.arrival import receive
from wakeline.domain.runs.state import FoldedRun
from wakeline.domain.times import parse_duration
from wakeline.domain.values import decode
from wakeline.projections.history import History
from wakeline.projections.run_state import state_of
from wakeline.projections.run_updates import updates_since

RUN_ID = "a" * 24
FORK_ID = "f" * 24


def after(duration):
    """Return the time that the clock shows so long after it starts."""
    return START + timedelta(seconds=parse_duration(duration))


def workflow(tasks, **keys):
    """Return a plan. A task that does not say what it does gets a body for a worker to run."""
    whole = {}
    for name, task in tasks.items():
        says_what_it_does = any(kind in task for kind in TASK_KINDS)
        whole[name] = task if says_what_it_does else {"run": "true", **task}
    return plan_of({"name": "flow", "tasks": whole, **keys})


def start(tasks, input=None, **keys):
    """Return a run of these tasks that has been created and started."""
    run = create(tasks, input, **keys)
    run.start()
    return run


def create(tasks, input=None, **keys):
    """Return a pending run of these tasks."""
    return Run(commands.CreateRun(plan=workflow(tasks, **keys), input=input or {}))


def types_of(events):
    return [event.type for event in events]


class Run:
    """One run. The test plays its workers, its timers and its operator.

    Each method that gives a command returns the events that followed, as "type task".
    """

    def __init__(self, creation, run_id=RUN_ID, audit_key=None):
        self.state = FoldedRun(run_id, audit_key)
        self.now = START
        self.events = []
        self.updates = None
        """The projection updates of the latest command."""
        self.decide(creation)

    def __getitem__(self, task):
        return self.state.tasks[task]

    @property
    def status(self):
        return self.state.run.status

    @property
    def error(self):
        return self.state.run.error

    @property
    def statuses(self):
        return self.state.statuses()

    @property
    def history(self):
        return History(self.state.id, self.state.first_plan, list(self.events))

    @property
    def view(self):
        """The state as users get it."""
        return state_of(self.state)

    def ids_with(self, status):
        """Return the names of the tasks, elements and compensations that have a status."""
        return [task.id for task in self.state.all_tasks() if task.status == status]

    def context(self, task):
        return self.state.contexts.seen_by(task).to_json()

    def data_of(self, event_type):
        return [decode(event.data) for event in self.events if event.type == event_type]

    def decide(self, command):
        queues = self.state.queues_with_work()
        try:
            receive(self.state, command, self.now, "tester")
        finally:  # A deadline may have passed before the command was refused.
            self.updates = updates_since(self.state, self.state.previous, queues)
            events = self.state.confirm()
            self.events += events
        return [f"{event.type} {event.task}".strip() for event in events]

    # What an operator does.

    def pause(self, **fields):
        return self.decide(commands.PauseRun(**fields))

    def resume(self, **fields):
        return self.decide(commands.ResumeRun(**fields))

    def cancel(self, **fields):
        return self.decide(commands.CancelRun(**fields))

    def signal(self, name, payload=None, key=None):
        return self.decide(commands.SignalRun(name=name, payload=payload, key=key))

    def fork(self, from_task=None, set=None, plan=None, at=None):
        origin = self.history.until(at).state
        return _started(forks.fork(origin, from_task, set or {}, plan))

    def retry(self, set=None, plan=None):
        return _started(forks.retry(self.state, set or {}, plan))

    # What workers do.

    def start(self):
        return self.decide(commands.StartRun())

    def take(self, task, worker="worker", **fields):
        return self.decide(commands.StartTask(task=task, worker=worker, **fields))

    def complete(self, task, result=None, **fields):
        return self.decide(commands.CompleteTask(**self._attempt(task), result=result, **fields))

    def fail(self, task, code="boom", **fields):
        error = Error(code, "it went wrong")
        return self.decide(commands.FailTask(**self._attempt(task), error=error, **fields))

    def abandon(self, task, **fields):
        return self.decide(commands.AbandonTask(**self._attempt(task), **fields))

    def give_back(self, task, after=0):
        return self.decide(commands.RequeueTask(**self._attempt(task), after=after))

    def restore(self, task, checkpoint):
        return self.decide(commands.RestoreCheckpoint(**self._attempt(task), checkpoint=checkpoint))

    def admit(self, task):
        position = self[task].blocked_position
        return self.decide(commands.AdmitTask(task=task, blocked_position=position))

    def finish(self, results=None, failing=()):
        """Run every task that is or becomes enqueued, in graph order. Return their names."""
        ran = []
        while enqueued := self.ids_with("enqueued"):
            name = enqueued[0]
            ran.append(name)
            if name in failing:
                self.fail(name)
            else:
                self.complete(name, (results or {}).get(name))
        return ran

    def wait(self, duration):
        """Let time pass, and fire each timer at the moment that it is due."""
        end = self.now + timedelta(seconds=parse_duration(duration))
        events = []
        while timers := self._timers_due_by(end):
            due, task = min(timers)
            self.now = max(self.now, due)
            events += self.decide(commands.WakeTask(task=task) if task else commands.WakeRun())
        self.now = end
        return events

    def _timers_due_by(self, moment):
        names = ["", *(task.id for task in self.state.all_tasks())]
        timers = [(self.state.wake_time(name), name) for name in names]
        return [(due, name) for due, name in timers if due and due <= moment]

    def _attempt(self, name):
        """Return what names a task's running attempt. An enqueued task is started first."""
        task = self[name]
        if task.status == "enqueued":
            self.take(name)
        assert task.status == "running", f"{name} is {task.status}"
        return {"task": name, "started_position": task.started_position, "holder": task.holder}


def _started(creation):
    run = Run(creation, FORK_ID)
    run.start()
    return run


def trigger_set(*texts):
    return TriggerSet(
        [Trigger(text, None, number, DEFAULT_STATUSES) for number, text in enumerate(texts, 1)]
    )


class Items:
    """The items of a namespace, behind a gate with these triggers. The user is "ann"."""

    def __init__(self, *triggers):
        self.state = ItemsState()
        self.triggers = trigger_set(*triggers)
        self.now = START

    @property
    def events(self):
        return self.state.pending

    def gate(self):
        self.state.begin(self.now, "ann")
        return Gate(self.state, self.triggers, "ann")

    def context(self):
        return EvaluationContext(self.state, self.now, "ann")

    def do(self, text, **parameters):
        """Carry out a create, an update or a delete. Return the gate, which has the outcome."""
        gate = self.gate()
        gate.perform(compile_statement(text, DEFAULT_STATUSES, parameters))
        return gate

    def add(self, title, **fields):
        """Create an item, and return its id."""
        gate = self.gate()
        gate.perform(
            change_from_fields("create", None, {"title": title, **fields}, DEFAULT_STATUSES)
        )
        assert not gate.denied
        return gate.changed[0]

    def select(self, text="select", **parameters):
        query = compile_statement(text, DEFAULT_STATUSES, parameters)
        return [to_json(row) for row in query.select_items(self.context())]

    def titles(self, where=None, **parameters):
        text = f"select title where {where}" if where else "select title"
        return [row["title"] for row in self.select(text, **parameters)]

    def data_of(self, event_type):
        return [decode(event.data) for event in self.events if event.type == event_type]
