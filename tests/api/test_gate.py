import pytest

from sparsefed import ConfigError
from sparsefed.api.bodies import MOST_BYTES
from sparsefed.api.gate import TOKEN_VARIABLE
from sparsefed.api.server import token_for
from tests.support.api import api

JSON = {"content-type": "application/json"}


def test_with_a_token_every_route_but_health_needs_it(plain_run):
    with api(plain_run, token="sesame") as client:
        assert client.get("/health", headers={"host": "shop.example"}).status_code == 200
        for given in ("", "Bearer", "Bearer sesam", "Basic sesame", "Bearer é".encode()):
            headers = {"authorization": given}
            for route in ("/metrics", "/openapi.json", "/health/"):
                assert client.get(route, headers=headers).status_code == 401
            for route in ("/recommend", "/predict", "/welcome", "/forget"):
                assert client.post(route, json={}, headers=headers).status_code == 401
        client.headers.update({"authorization": "bearer sesame", "host": "shop.example"})
        assert client.source("u1") == "history"


def test_without_one_it_takes_only_json_that_is_addressed_to_loopback(plain_run):
    hosts = {"127.0.0.1:7462": 200, "[::1]:7462": 200, "LOCALHOST": 200, "": 403}
    hosts |= {"shop.example": 403, "localhost.example": 403, "127.0.0.1.example:7462": 403}
    with api(plain_run) as client:
        assert {h: client.get("/health", headers={"host": h}).status_code for h in hosts} == hosts
        for kind in ({}, {"content-type": "text/plain; application/json"}):
            answer = client.post("/recommend", content=b'{"user": "u1"}', headers=kind)
            assert answer.status_code == 415


def test_a_large_body_is_refused_whether_or_not_it_says_its_size(plain_run):
    body = b'{"user": "u1"}'.ljust(MOST_BYTES)
    with api(plain_run) as client:
        assert client.post("/recommend", content=body, headers=JSON).status_code == 200
        assert (
            client.post("/recommend", content=iter([body, b" "]), headers=JSON).status_code == 413
        )
        claim = JSON | {"content-length": str(MOST_BYTES + 1)}
        assert client.post("/recommend", content=b"", headers=claim).status_code == 413


def test_listening_beyond_loopback_needs_a_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    assert token_for("127.0.0.1") is token_for("::1") is token_for("localhost") is None
    for host in ("0.0.0.0", "::", "", "shop.example"):
        with pytest.raises(ConfigError, match=TOKEN_VARIABLE):
            token_for(host)
    monkeypatch.setenv(TOKEN_VARIABLE, "sesame")
    assert token_for("0.0.0.0") == "sesame"
    monkeypatch.setenv(TOKEN_VARIABLE, "")
    with pytest.raises(ConfigError, match="empty"):
        token_for("127.0.0.1")
