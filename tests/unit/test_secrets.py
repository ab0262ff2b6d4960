"""Secrets in JSON values: their stored form, their comparison, and where a schema has them."""

import copy
from dataclasses import dataclass

import pytest
from pydantic import BaseModel, Field, SecretBytes, SecretStr

from tests.unit.drivers import start
from wakeline.domain.conversion import as_json
from wakeline.domain.definitions.input_schema import check_input
from wakeline.domain.definitions.secret_fields import convert_secret_fields
from wakeline.domain.errors import InputError
from wakeline.domain.secrets import MASK, SealedSecret, UnstoredSecret
from wakeline.domain.values import decode, decode_data, encode_data, fingerprint, json_equal
from wakeline.projections.replay.replay import replay


class Login(BaseModel):
    user: str
    password: SecretStr = Field(min_length=12)


class Account(BaseModel):
    login: Login | None = None
    keys: dict[str, list[SecretBytes]] = {}
    pair: tuple[str, SecretStr] | None = None


@dataclass
class Blob:
    data: bytes


def seal(content):
    return SealedSecret(content[::-1].hex(), [content.hex()])


def test_secrets_are_sealed_wherever_they_are_and_only_masked_without_a_key():
    account = Account(login=Login(user=MASK, password="correct horse"), keys={"a": [b"\xff"]})
    value = {"account": account, "token": SecretStr("t"), "none": SecretStr("")}
    sealed = as_json(value, seal=seal)
    assert sealed == as_json(value)
    paths = [part["path"] for part in decode(encode_data(sealed))["sealed"]]
    assert paths == [["account", "login", "password"], ["account", "keys", "a", 0], ["token"]]
    assert "sealed" not in encode_data(as_json(value))


def test_a_sealed_secret_survives_storing_folding_forking_and_replay():
    run = start({"a": {}, "b": {"needs": "a"}}, {"given": seal(b"in")})
    run.finish({"a": {"made": [seal(b"out")]}})
    fork = run.fork("b")
    context = fork.history.state.contexts.seen_by("b").to_json()
    assert (context["given"].token, context["made"][0].token) == (b"ni".hex(), b"tuo".hex())
    assert replay(run.history).ok
    assert replay(fork.history).ok
    assert fork.history.state.required_format() == 2


def test_data_that_is_shaped_like_a_sealed_value_stays_plain():
    lookalike = decode(encode_data({"token": seal(b"x")}))
    stored = decode_data(encode_data({"input": lookalike}))
    assert stored == {"input": lookalike}
    assert type(stored["input"]["token"]) is str


def test_secrets_compare_by_any_digest_that_they_share_and_never_equal_their_mask():
    old = SealedSecret("1", ["old"])
    rotated = SealedSecret("2", ["new", "old"])
    assert json_equal([old], [rotated])
    assert fingerprint(old) == fingerprint(rotated, key_number=1) != fingerprint(MASK)
    assert not json_equal(old, SealedSecret("1", ["other"]))
    assert not json_equal(old, MASK)


def test_a_copy_of_a_secret_is_still_one():
    assert copy.deepcopy(seal(b"ab")).token == b"ba".hex()
    assert as_json(copy.deepcopy(UnstoredSecret(b"ab")), seal=seal).token == b"ba".hex()


def test_a_schema_shows_its_secrets_through_references_unions_and_containers():
    value = {
        "login": {"user": "u", "password": "p"},
        "keys": {"a": ["k"]},
        "pair": ["x", "y"],
        "z": "z",
    }
    found = convert_secret_fields(Account.model_json_schema(), value, lambda _, path: path)
    assert found == {
        "login": {"user": "u", "password": ("login", "password")},
        "keys": {"a": [("keys", "a", 0)]},
        "pair": ["x", ("pair", 1)],
        "z": "z",
    }


def test_an_input_check_neither_tests_a_mask_nor_repeats_a_secret():
    schema = Login.model_json_schema()
    check_input("flow", schema, {"user": "u", "password": seal(b"correct horse")})
    with pytest.raises(InputError, match="is too short") as refusal:
        check_input("flow", schema, {"user": "u", "password": "hunter2"})
    assert "hunter2" not in str(refusal.value)
    with pytest.raises(InputError, match="login") as refusal:
        check_input("flow", Account.model_json_schema(), {"login": {"password": "hunter2"}})
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("value", "path"),
    [
        ({"a": [1, {"b": float("nan")}]}, "a.1.b"),
        ({"a": {1: "x", "1": "y"}}, "a.1"),
        ({"a": [Blob(b"\xff")]}, "a.0.data"),
        ({"a": ["ok", {"b": "\ud800"}]}, "a.1.b"),
        ({"a": {b"\xff": 1}}, "a.b"),
        ({"a": object()}, "a"),
    ],
)
def test_a_value_that_cannot_be_stored_is_refused_with_the_path_to_the_part(value, path):
    with pytest.raises(InputError, match=f'^at "{path}'):
        as_json(value)
