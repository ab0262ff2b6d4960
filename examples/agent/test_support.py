import durable_model
import pytest
import script
from pydantic_ai.models.function import FunctionModel
from support import ORDERS, support


@pytest.fixture
def run(wakeline_harness, monkeypatch):
    monkeypatch.setattr(
        durable_model, "language_model", FunctionModel(stream_function=script.reply)
    )
    return wakeline_harness.start(support, {"question": "Where is my order?"})


def test_it_waits_for_approval_then_refunds_and_streams_its_answer(wakeline_harness, run):
    [wait] = wakeline_harness.client.waiting()
    assert wait.prompt == "Refund order A-17?"
    assert "pay_back[0]" not in run.state().tasks

    run.signal("approval", {"approved": True})

    assert run.result() == "Your order is refunded."
    assert list(run.stream("ask_model[2]")) == ["Your ", "order ", "is ", "refunded."]


def test_without_approval_it_refunds_nothing(run):
    run.signal("approval", {"approved": False})

    assert run.result() == "Your order is refused."
    assert "pay_back[0]" not in run.state().tasks


def test_forked_from_a_tool_call_it_takes_another_path(run, monkeypatch):
    monkeypatch.setitem(ORDERS, "A-17", "delivered")

    fork = run.fork(from_task="look_up[0]")

    assert fork.result() == "Your order is delivered."
    started = [event.task for event in fork.history() if event.type == "task.started"]
    assert started == ["support", "look_up[0]", "ask_model[1]"]
