"""Finding runs: the same answers with the history database, without it, and while it lags."""

import random
from collections import Counter
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import pytest

import wakeline
from tests.harness.retention import is_in_redis, parent_of, retention
from tests.harness.shop import settled, shop
from tests.harness.simulation import seeds
from tests.harness.waiting import until
from wakeline.application.history.retainer import Retainer
from wakeline.application.search import finder, lag
from wakeline.projections.search import root_errors

STATUSES = ["pending", "running", "paused", "completed", "failed", "cancelled"]
GROUPINGS = ["workflow", "status", "error", "failed-task", "version", "minute", "shop", "n"]
FLOWS = [shop("orders", version=1), shop("orders", version=2), shop("refunds", declines=["CHF"])]


class World:
    """Random runs, and what each question must give, worked out from their states alone."""

    def __init__(self, seed, client, work):
        self.random = random.Random(seed)
        self.client = client
        self.work = work
        self.runs = []
        self.versions = {}
        self.retried = set()

    def add_runs(self, count):
        pick = self.random.choice
        new = []
        for _ in range(count):
            values = {"currency": pick(["EUR", "JPY", "CHF"]), "n": pick([1, 2, "2", None])}
            values["review"] = self.random.random() < 0.4
            tags = pick([{}, {"shop": "eu"}, {"shop": "us", "n": "2"}])
            key = pick([None, f"{pick(['a', 'ab', 'é'])}-{len(self.runs) + len(new)}"])
            flow = pick(FLOWS)
            new.append(self.client.start(flow, values, key=key, tags=tags))
            self.versions[new[-1].id] = [{0: "1", 1: "2"}.get(FLOWS.index(flow))]
        for run in self.runs:
            state = run.state()
            if self.random.random() < 0.5:
                continue
            if state.status in ("failed", "cancelled"):
                new.append(run.retry(again=True))
                self.versions[new[-1].id] = self.versions[run.id]
                self.retried.add(run.id)
            elif state.status == "running":
                pick([run.pause, run.cancel, lambda run=run: run.signal("approval")])()
        self.runs += new
        worker = self.work(FLOWS[0], FLOWS[2])
        until(lambda: all(map(settled, new)))
        worker.close()

    def questions(self):
        """Return filters, each with a grouping and with the right answers."""
        states = sorted(
            (run.state() for run in self.runs),
            key=lambda one: (one.created_at, one.id),
            reverse=True,
        )
        questions = []
        for _ in range(25):
            tests = self.random.sample(self._tests(states), self.random.choice([0, 1, 1, 2, 3]))
            passing = [one for one in states if all(test(one) for _, _, test in tests)]
            by = self.random.choice(GROUPINGS)
            groups = Counter(repr(group) for one in passing for group in self._groups(one, by))
            filters = {name: value for name, value, _ in tests}
            questions.append((filters, by, [one.id for one in passing], groups))
        return questions

    def _tests(self, states):
        pick = self.random.choice
        statuses = self.random.sample(STATUSES, 3)
        time = pick(states).created_at
        key = pick([one.key for one in states if one.key])
        prefix = pick(["a", "ab-", "é"])
        error = pick(["http_402", "takes NO jpy"])
        return [
            ("workflow", ["orders", "none"], lambda one: one.workflow == "orders"),
            ("status", statuses, lambda one: one.status in statuses),
            ("version", 2, lambda one: self.versions[one.id] == ["2"]),
            ("since", time, lambda one: one.created_at >= time),
            ("until", time + timedelta(microseconds=1), lambda one: one.created_at <= time),
            pick(
                [
                    ("key", key, lambda one: one.key == key),
                    ("key", f"{prefix}*", lambda one: (one.key or "").startswith(prefix)),
                ]
            ),
            pick(
                [
                    ("where", ["shop=eu"], lambda one: one.tags.get("shop") == "eu"),
                    ("where", ["n=2"], lambda one: one.input["n"] in (2, "2") or "n" in one.tags),
                ]
            ),
            (
                "error",
                error,
                lambda one: one.error and error.lower() in f"{one.error}".lower(),
            ),
            ("failed_task", "charge", lambda one: one.tasks["charge"].status == "failed"),
            ("waiting_for", "approval", lambda one: one.tasks["review"].status == "running"),
            ("unresolved", True, lambda one: one.retried_as is None),
        ]

    def _groups(self, state, by):
        tag = state.tags.get("n")
        return {
            "workflow": [state.workflow],
            "status": [state.status],
            "error": [state.error and state.error.code],
            "failed-task": ["charge" if state.tasks["charge"].status == "failed" else None],
            "version": self.versions[state.id],
            "minute": [f"{state.created_at:%Y-%m-%dT%H:%M}:00.000000Z"],
            "shop": [state.tags.get("shop")],
            "n": [tag]
            if tag and str(state.input["n"]) == tag
            else [state.input["n"], tag][: 1 + bool(tag)],
        }[by]


def check(client, questions):
    for filters, by, ids, groups in questions:
        assert [row.id for row in client.runs(**filters)] == ids, filters
        assert [row.id for row in client.runs(**filters, limit=3)] == ids[:3], filters
        assert client.count(**filters) == len(ids), filters
        found = {repr(one.group): one.count for one in client.groups(by, **filters)}
        assert found == groups, (filters, by)


@contextmanager
def ways_counted(monkeypatch):
    """Yield how many runs the database was behind on in each search, or None for a scan."""
    ways = []
    read = lag.LagReader.read

    async def read_and_count(reader):
        behind = await read(reader)
        ways.append(behind and len(behind.runs))
        return behind

    with monkeypatch.context() as patch:
        patch.setattr(lag.LagReader, "read", read_and_count)
        yield ways


@pytest.mark.parametrize("seed", seeds(1))
def test_the_answers_are_the_same_with_the_database_without_it_and_while_it_lags(
    history, seed, server, work, monkeypatch
):
    async def copy_nothing(_):
        pass

    # Only `retain` copies here, so that the test decides how far the database has come.
    monkeypatch.setattr(Retainer, "run", copy_nothing)
    monkeypatch.setattr(Retainer, "finish_share", copy_nothing)
    monkeypatch.setattr(finder, "_FIRST_PAGE_SIZE", 2)
    monkeypatch.setattr(finder, "_MAX_PAGE_SIZE", 16)

    with wakeline.connect() as client, wakeline.connect(history_url="off") as without:
        world = World(seed, client, work)
        world.add_runs(24)
        client.retain()
        world.add_runs(12)
        questions = world.questions()
        assert world.retried == {run.id for run in world.runs if run.state().retried_as}
        common = without.why(status="failed")
        assert common.groups

        for searcher, expected in ((without, None), (client, True)):
            with ways_counted(monkeypatch) as ways:
                check(searcher, questions)
            assert {way and way > 10 for way in ways} == {expected}
        assert client.why(status="failed") == common
        client.retain()
        with ways_counted(monkeypatch) as ways:
            check(client, questions)
        assert set(ways) == {0}

    retention(hot="0s")
    with wakeline.connect() as client:
        client.retain()
        assert client.why(status="failed") == common
        assert not any(is_in_redis(server, row.id) for row in client.runs(status="completed"))
        world.client = client
        world.runs = [client.get(run.id) for run in world.runs]
        world.add_runs(6)
        questions = world.questions()
        check(client, questions)
        monkeypatch.setattr(lag, "_MAX_RUNS", 0)  # The database now counts as far behind.
        check(client, questions)


def test_children_forks_and_retries_inherit_tags(client):
    parent = client.run(parent_of(shop()), {"currency": "JPY"}, tags={"shop": "eu", "tier": 2})
    parent.retry()
    parent.fork(from_task="call")
    rows = client.runs(where={"shop": "eu"})
    assert [row.tags for row in rows] == [{"shop": "eu", "tier": "2"}] * 4


def test_a_sealed_input_is_not_found_by_its_value_or_its_mask(monkeypatch):
    monkeypatch.setenv("WAKELINE_SECRET_KEY", "k" * 42 + "A")
    schema = {"properties": {"pin": {"type": "string", "format": "password", "writeOnly": True}}}
    with wakeline.connect() as client:
        mask = client.start(shop(input=schema), {"pin": "1234", "n": 1}).state().input["pin"]
        assert [client.count(where=one) for one in ({"n": 1}, {"pin": "1234"}, {"pin": mask})] == [
            1,
            0,
            0,
        ]


def test_a_key_names_its_run_unless_a_file_has_that_name(client):
    keyed = client.run(shop(), key="a/b.17")
    other = client.run(shop())
    assert (
        client.get("orders/a/b.17").id == client.get(workflow="orders", key="a/b.17").id == keyed.id
    )
    with pytest.raises(wakeline.NotFoundError, match='no run of "orders" has the start key "x"'):
        client.get("orders/x")
    with pytest.raises(wakeline.InputError, match="either a run, or"):
        client.get(workflow="orders")

    Path("orders/a").mkdir(parents=True)
    with Path("orders/a/b.17").open("w") as file:
        other.export(file)
    assert client.get("orders/a/b.17").id == other.id


def test_an_export_and_a_replay_take_the_same_filters(client):
    failed = client.run(parent_of(shop()), {"currency": "JPY"})
    client.run(shop())
    with Path("some.jsonl").open("w") as file:
        client.export(file, workflow="parent", status="failed")
    family = {failed.id, failed.state().tasks["call"].child}
    assert {verdict.run for verdict in client.verify("some.jsonl")} == family
    assert client.replay(shop(), error="http_402").runs == 1


def test_a_count_fails_while_the_database_with_the_moved_runs_is_missing(sqlite_history):
    retention(hot="0s")
    with wakeline.connect() as client:
        client.run(shop())
        client.retain()
    with wakeline.connect(history_url="off") as client:
        assert client.runs(error="x") == []
        for whole_answer in (client.count, client.why, lambda: client.bulk("erase", reason="r")):
            with pytest.raises(wakeline.StoreError, match="WAKELINE_HISTORY_URL"):
                whole_answer()


def test_a_large_population_is_sampled_and_still_gives_the_cause(
    sqlite_history, client, monkeypatch
):
    monkeypatch.setattr(root_errors, "_RUNS_TO_COMPARE_WITH", 40)
    monkeypatch.setattr(root_errors, "_MIN_RUNS_TO_COMPARE_WITH", 1)
    for number in range(120):
        client.start(shop(), {"currency": "EUR" if number % 6 else "JPY"}, key=str(number))
    client.work(shop(), until_idle=True)
    client.retain()
    [group] = client.why(status="failed").groups
    assert ([trait.value for trait in group.common], group.count) == (["JPY"], 20)
    assert 20 < group.compared_with < 50
