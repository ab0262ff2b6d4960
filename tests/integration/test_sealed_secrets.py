"""Secrets in inputs, results and `with`, with and without WAKELINE_SECRET_KEY."""

import io
import secrets

import pytest
from pydantic import BaseModel, SecretBytes, SecretStr

import wakeline
from tests.harness.command_line import write
from wakeline import Context, InputError, RefusedError, Requeue, Workflow

MASK = "**********"
OLD_KEY = secrets.token_urlsafe(32)
NEW_KEY = secrets.token_urlsafe(32) + "="


class Login(BaseModel):
    user: str
    password: SecretStr
    key: SecretBytes | None = None


@pytest.fixture
def connect(monkeypatch):
    """Return a function that sets the keys, and connects."""
    clients = []

    def with_keys(*keys):
        monkeypatch.setenv("WAKELINE_SECRET_KEY", ", ".join(keys))
        clients.append(wakeline.connect())
        return clients[-1]

    yield with_keys
    for client in clients:
        client.close()


def exported(client):
    text = io.StringIO()
    client.export(text)
    return text.getvalue()


def login_flow(seen, **options):
    flow = Workflow("flow")
    flow.add("make", lambda: {"login": Login(user="ada", password="hunter2", key=b"\xff\x00")})

    @flow.task(needs="make", **options)
    def use(login: Login, ctx: Context):
        seen.extend([login, ctx["login"]])

    return flow


def test_a_secret_in_a_result_is_opened_for_its_annotation_and_masked_everywhere_else(connect):
    client = connect(OLD_KEY)
    seen = []
    flow = login_flow(seen)
    flow.add("command", run="cat", needs="make")
    run = client.run(flow)
    masked = {"user": "ada", "password": MASK, "key": MASK}
    assert seen == [Login(user="ada", password="hunter2", key=b"\xff\x00"), masked]
    assert run.state().tasks["command"].result == {"login": masked}
    assert "hunter2" not in exported(client)
    assert run.replay().ok
    assert run.verify().ok


def test_without_a_key_a_task_that_asks_for_a_masked_secret_fails_and_names_the_setting(client):
    error = client.run(login_flow([])).state().error
    assert error.code == "bad_arguments"
    assert '"login.password"' in error.message
    assert "WAKELINE_SECRET_KEY" in error.message


def test_without_a_key_plain_text_is_stored_plainly_and_still_reaches_a_secret_parameter(client):
    flow = Workflow("flow", input=Login, output="use")

    @flow.task
    def use(password: SecretStr):
        return len(password.get_secret_value())

    state = client.run(flow, {"user": "ada", "password": "hunter2"}).state()
    assert (state.input["password"], state.output) == ("hunter2", 7)


def test_plain_text_for_a_secret_input_field_is_sealed_by_a_client_without_the_code(connect, cli):
    client = connect(OLD_KEY)
    write(
        "flow.py",
        """
        import pydantic, wakeline
        class Login(pydantic.BaseModel):
            password: pydantic.SecretStr
        flow = wakeline.Workflow("flow", input=Login, output="use")

        @flow.task(isolate="process")
        def use(password: pydantic.SecretStr):
            return password.get_secret_value().upper()
        """,
    )
    cli("worker", "flow.py", "--until-idle")
    cli("start", "flow", "--set", "password=hunter2")
    cli("fork", "last", "--from", "use", "--set", "password=hunter3")
    cli("worker", "flow.py", "--until-idle")
    assert sorted(client.get(run.id).state().output for run in client.runs()) == [
        "HUNTER2",
        "HUNTER3",
    ]
    assert "hunter" not in exported(client)


def test_after_a_rotation_old_secrets_open_and_a_repeated_start_is_still_a_repeat(
    connect, tmp_path
):
    flow = Workflow("flow", output="use")

    @flow.task
    def use(token: SecretStr):
        return len(token.get_secret_value())

    first = connect(OLD_KEY).start(flow, {"token": SecretStr("abc")}, key="k")
    client = connect(NEW_KEY, OLD_KEY)
    assert client.run(flow, {"token": SecretStr("abc")}, key="k").id == first.id
    assert first.state().output == 3
    for _ in range(2):
        with pytest.raises(RefusedError, match="another input"):
            client.start(flow, {"token": SecretStr("abd")}, key="k")
        assert client.start(flow, {"token": SecretStr("abc")}, key="k").id == first.id
        client.archive(older_than=0, to=tmp_path / "archive")


def test_a_secret_whose_key_is_gone_fails_its_reader_and_names_the_setting(connect):
    seen = []
    run = connect(OLD_KEY).run(login_flow(seen))
    fork = run.fork(from_task="use")
    connect(NEW_KEY).work(login_flow(seen), until_idle=True)
    assert "Add the key that sealed it to WAKELINE_SECRET_KEY" in fork.state().error.message


def test_an_input_that_copies_a_stored_secret_stays_plain_data(connect):
    client = connect(OLD_KEY)
    [data] = [e.data for e in client.run(login_flow([])).history() if "sealed" in e.data]
    flow = Workflow("copy", output="read")
    flow.add("read", lambda ctx: dict(ctx))
    assert client.run(flow, data).state().output == data
    stealing = Workflow("steal")

    @stealing.task
    def steal(result: dict[str, Login]): ...

    assert client.run(stealing, data).state().error.code == "bad_arguments"


def test_a_secret_passes_through_signals_maps_children_and_checkpoints(connect):
    client = connect(OLD_KEY)
    child = Workflow("child", output="use")

    @child.task
    def use(item: SecretStr, ctx: Context):
        if ctx.attempt == 1:
            ctx.checkpoint(item)
            raise Requeue
        return {"token": ctx.last_checkpoint}

    flow = Workflow("flow", output="read")
    flow.add("ask", wait_for="go")
    flow.add("each", workflow=child, for_each="tokens", needs="ask")

    @flow.task(needs="each")
    def read(each: list[dict[str, SecretStr]]):
        return each[0]["token"].get_secret_value().upper()

    run = client.start(flow)
    run.signal("go", {"tokens": [SecretStr("hunter2")]})
    client.work(flow, until_idle=True)
    assert run.state().output == "HUNTER2"
    assert "hunter2" not in exported(client)


@pytest.mark.parametrize("keys", [(), (OLD_KEY,)], ids=["no key", "key"])
@pytest.mark.parametrize("given", ["hunter2", SecretStr("hunter2")])
def test_a_secret_in_with_reaches_its_parameter_and_is_never_stored(connect, keys, given):
    client = connect(*keys)
    flow = Workflow("flow", output="use")

    @flow.task(with_={"token": given})
    def use(token: SecretStr):
        return token.get_secret_value().upper()

    run = client.run(flow)
    assert run.state().output == run.debug("use", flow) == "HUNTER2"
    assert "hunter2" not in exported(client)


def test_a_key_of_the_wrong_form_is_refused_without_being_shown(connect):
    with pytest.raises(InputError, match="key 2 of WAKELINE_SECRET_KEY") as refusal:
        connect(OLD_KEY, "hunter2")
    assert "hunter2" not in str(refusal.value)
