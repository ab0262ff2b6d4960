"""The Django example under gunicorn and on PostgreSQL, and the backend for Django's own tasks."""

import shutil
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.harness.command_line import ROOT, write
from tests.harness.databases import Postgres, postgres_programs
from tests.harness.programs import Programs
from tests.harness.waiting import until

pytestmark = pytest.mark.slow

GUNICORN = ["-m", "gunicorn", "project.wsgi", "--bind", "127.0.0.1:{port}", "--workers", "2"]
# `scripts/test --slow` makes this, since Django 6 needs a newer Python than wakeline does.
WITH_DJANGO_6 = ROOT / ".venv-django6/bin/python"


@pytest.fixture(autouse=True)
def _project(_own_place):
    shutil.copytree(ROOT / "examples/django_shop", ".", dirs_exist_ok=True)


@pytest.fixture
def programs():
    with Programs() as running:
        yield running


@pytest.fixture
def database(monkeypatch, programs):
    if not postgres_programs():
        pytest.skip("PostgreSQL is not installed")
    with Postgres() as server:
        url = urlsplit(server.new_database().url)
        parts = {"HOST": url.hostname, "PORT": url.port, "USER": url.username}
        for name, value in (parts | {"DATABASE": url.path[1:]}).items():
            monkeypatch.setenv(f"PG{name}", str(value))
        programs.run("manage.py", "migrate")
        yield server


def add_to(file, text):
    write(file, Path(file).read_text() + textwrap.dedent(text))


def order(web, **form):
    return web.post("/orders", data={"email": "a@example.com", **form})


def receipt_of(web, response):
    return until(lambda: web.get(f"/orders/{response.json()['id']}").json()["receipt"])


@pytest.mark.parametrize("options", [["--preload"], ["--worker-class", "gevent"]], ids=str)
def test_the_example_runs_under_gunicorn_and_a_roll_back_starts_no_job(
    database, programs, client, options
):
    # The master has used the default client before it forks.
    add_to("project/wsgi.py", "import wakeline\nwakeline.default_client().count()\n")
    web = programs.serve(*GUNICORN, *options)
    programs.start("manage.py", "wakeline", "worker", "--processes", "2")
    assert order(web, card="declined").status_code == 402
    with ThreadPoolExecutor(8) as pool:
        receipts = set(pool.map(lambda _: receipt_of(web, order(web)), range(16)))
    assert receipts == {"sent to a@example.com"}
    assert web.get("/report").json() == {"orders": 16}
    assert client.count(workflow="send_receipt") == 16
    assert client.get("last").history()[0].actor == "shop"


def test_a_restart_of_the_database_fails_no_later_job(database, programs, client):
    add_to(
        "shop/tasks.py",
        """
        @wakeline.job
        def count() -> int:
            return Order.objects.count()

        @wakeline.job(isolate="process")
        def count_apart() -> int:
            return Order.objects.count()
        """,
    )
    worker = programs.start("manage.py", "wakeline", "worker")
    until(lambda: "worker started" in worker.log())
    for _ in range(2):
        for job in ("count", "count_orders", "count_apart"):
            assert client.start(job).result(60) == 0
        database.kill()
        database.start()


def test_a_wrong_key_of_the_settings_is_named(programs):
    add_to("project/settings.py", 'WAKELINE = {"NAMESPCE": "shop"}')
    process = programs.start("manage.py", "check")
    assert process.wait() == 1
    assert 'settings.WAKELINE: it has no key "NAMESPCE". Did you mean "NAMESPACE"?' in process.log()


TASKS = """
from django.tasks import task


class Declined(Exception):
    pass


@task(priority=5)
def add(a, b):
    return a + b


@task(takes_context=True, queue_name="mail")
async def attempt(context):
    if context.attempt == 1:
        raise Declined("not yet")
    return context.attempt


@task
def fail():
    raise Declined("never")
"""
SCRIPT = """
import datetime, wakeline
from django.tasks import default_task_backend
from django.tasks.exceptions import InvalidTask, TaskResultDoesNotExist
from shop import tasks

def ended(result):
    wakeline.default_client().get(result.id).wait(60)
    result.refresh()
    return result

tomorrow = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=1)
later = tasks.add.using(run_after=tomorrow, priority=-3).enqueue(0, 0)
added = ended(tasks.add.enqueue(2, b=3))
assert (added.status, added.return_value) == ("SUCCESSFUL", 5)
assert (added.args, added.kwargs) == ([2], {"b": 3})
assert added.enqueued_at <= added.started_at <= added.finished_at
assert tasks.add.get_result(added.id).task.priority == 5

later = tasks.add.get_result(later.id)
assert (later.status, later.task.priority, later.task.run_after) == ("READY", -3, tomorrow)

retried = ended(tasks.attempt.enqueue())
assert (retried.return_value, retried.attempts, len(retried.errors)) == (2, 2, 1)
failed = ended(tasks.fail.enqueue())
assert (failed.status, failed.errors[0].exception_class) == ("FAILED", tasks.Declined)

for other in ("last", "manage.py", "0" * 24, tasks.count_orders.start().id):
    try:
        default_task_backend.get_result(other)
    except TaskResultDoesNotExist:
        continue
    raise AssertionError(other)
for change in ({"backend": "other"}, {"queue_name": "unlisted"}):
    try:
        tasks.add.using(**change)
    except InvalidTask:
        continue
    raise AssertionError(change)
print("all is well")
"""


def test_the_backend_runs_the_tasks_of_django_6():
    if not WITH_DJANGO_6.exists():
        pytest.skip("Django 6 is not installed")
    options = {"retry": {"attempts": 2, "delay": 0}}
    backend = {"BACKEND": "wakeline.django.Backend", "QUEUES": ["default", "mail"]}
    backends = {"default": backend | {"OPTIONS": options}, "other": backend}
    add_to("project/settings.py", f"TASKS = {backends}")
    add_to("shop/tasks.py", TASKS)
    with Programs(WITH_DJANGO_6) as programs:
        programs.start("manage.py", "wakeline", "worker", "--queue", "mail")
        assert "all is well" in programs.run("manage.py", "shell", "-c", f"exec({SCRIPT!r}, {{}})")
