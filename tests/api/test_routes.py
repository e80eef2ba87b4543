import logging
import shutil
from unittest import mock

import pytest

from sparsefed import load_model, train
from sparsefed.api import bodies
from sparsefed.jobs.serving import answers
from tests.support.api import api
from tests.support.runs import small_config


@pytest.fixture(scope="module")
def client(plain_run):
    with api(plain_run) as client:
        yield client


@pytest.mark.parametrize(
    "wishes", [{}, {"n": 3}, {"keep_seen": True}, {"items": ["i1", "i2", "i3", "i4", "new"]}]
)
@pytest.mark.parametrize(("user", "source"), [("u3", "history"), ("nobody", "popular")])
def test_a_list_is_the_models_own(client, plain_run, user, source, wishes):
    ((_, items, scores),) = load_model(plain_run).lists([user], **wishes)
    found = client.call("/recommend", user=user, welcome=True, **wishes)
    assert found == {"user": user, "items": items, "scores": scores, "source": source}


def test_a_history_counts_for_one_call_and_its_unknown_items_do_not(client, plain_run):
    ((_, items, _),) = load_model(plain_run).with_history("x", ["i1", "i3"]).lists("x")
    found = client.call("/recommend", user="x", history=["i1", "new", "i3"])
    assert (found["items"], found["source"]) == (items, "history")
    assert client.source("x") == client.source("x", history=["new"]) == "popular"


def test_ids_are_read_as_files_are_and_echoed_as_they_came(client):
    padded, number = (client.call("/recommend", user=user) for user in (" u3 ", 7))
    assert (padded["user"], padded["source"], number["user"]) == (" u3 ", "history", 7)


def test_predictions_are_the_models_own(client, plain_run):
    users, items = ["u1", "nobody", "u2", "u1"], ["i1", "i2", "new", "i3"]
    pairs = [{"user": user, "item": item} for user, item in zip(users, items, strict=True)]
    expected = load_model(plain_run).predict(users, items).tolist()
    assert client.call("/predict", pairs=pairs)["predictions"] == expected
    assert client.call("/predict", pairs=[["u1", "i1"]])["predictions"] == expected[:1]
    assert client.call("/predict", pairs=[])["predictions"] == []


@pytest.mark.parametrize(
    ("route", "body", "field"),
    [
        ("/recommend", {}, "user"),
        *(("/recommend", {"user": id_}, "user") for id_ in (None, " ", 1.5, True, "x" * 513)),
        *(("/recommend", {"user": "u", "n": n}, "n") for n in (0, 1001, "5", True)),
        ("/recommend", {"user": "u", "items": []}, "items"),
        ("/recommend", {"user": "u", "items": ["new"]}, "items"),
        ("/recommend", {"user": "u", "items": ["i1"] * (bodies.MOST_ITEMS + 1)}, "items"),
        ("/recommend", {"user": "u", "history": ["i1"] * 1001}, "history"),
        ("/recommend", {"user": "u", "welcome": "yes"}, "welcome"),
        ("/recommend", {"user": "u", "friends": "no"}, "friends"),
        ("/recommend", {"user": "u", "exclude": ["i1"] * (bodies.MOST_ITEMS + 1)}, "exclude"),
        ("/welcome", {"users": ["u1"], "friends_only": True}, "friends_only"),
        ("/recommend", {"user": "u", "count": 3}, "count"),
        ("/predict", {"pairs": [{"user": "u"}]}, "item"),
        ("/predict", {"pairs": [["u", "i"]] * (bodies.MOST_ITEMS + 1)}, "pairs"),
        ("/welcome", {"users": "u1"}, "users"),
        ("/forget", {"users": ["u1"] * 1001}, "users"),
    ],
)
def test_bad_input_is_refused_by_its_field(client, route, body, field):
    answer = client.post(route, json=body)
    assert answer.status_code == 422 and len(answer.text) < 300
    assert answer.json()["detail"][0]["loc"][-1] == field


@pytest.mark.parametrize(
    "body",
    [
        *(b"", b"{", b"\xff\xfe{", b"[" * 100_000, b'{"user": NaN}', b'{"user": "\\ud800"}'),
        *(b'{"user": "u", "\\ud800": 1}', b'{"user": %s}' % (b"9" * 5000)),
    ],
    ids=range(8),
)
def test_a_broken_body_is_the_callers_fault(client, body):
    answer = client.post("/recommend", content=body, headers={"content-type": "application/json"})
    assert answer.status_code in (400, 422)


def test_a_run_without_a_series_forgets_and_does_not_welcome(plain_run, tmp_path):
    with api(shutil.copytree(plain_run, tmp_path / "run")) as client:
        assert client.post("/welcome", json={"users": ["x"]}).status_code == 409
        assert client.call("/forget", users=["u3", "x"]) == {"forgotten": ["u3"], "unreached": []}
        assert (client.source("u3"), client.source("u4")) == ("popular", "history")


def test_no_id_reaches_the_log_or_the_metrics_even_through_a_bug(client, caplog):
    caplog.set_level(logging.DEBUG, "sparsefed")
    client.call("/recommend", user="secret", items=["i1", "secret"], history=["i2", "secret"])
    client.call("/predict", pairs=[["secret", "secret"]])
    assert client.get("/secret").status_code == 404
    with mock.patch.object(answers, "listing", side_effect=KeyError("secret")):
        assert client.post("/recommend", json={"user": "secret"}).status_code == 500
    metrics = client.get("/metrics").text
    assert "KeyError" in caplog.text and "secret" not in caplog.text + metrics
    assert 'sparsefed_calls_total{code="500",route="/recommend"} 1.0' in metrics


def test_the_schema_has_the_routes_and_their_limits(client):
    schema = client.get("/openapi.json").json()
    assert len(schema["paths"]) == 6
    assert schema["components"]["schemas"]["Recommend"]["properties"]["n"]["maximum"] == 1000


def test_the_schema_names_the_token_and_every_error_that_a_route_gives(plain_run):
    with api(plain_run, token="sesame") as client:
        client.headers["authorization"] = "Bearer sesame"
        schema = client.get("/openapi.json").json()
    assert schema["components"]["securitySchemes"]["token"]["scheme"] == "bearer"
    (forget,), (health,) = (schema["paths"][path].values() for path in ("/forget", "/health"))
    assert (forget["security"], health["security"]) == ([{"token": []}], [])
    codes = {200, 400, 401, 403, 408, 409, 413, 415, 422, 500, 503}
    assert set(map(int, forget["responses"])) == codes and "401" not in health["responses"]
    assert "Refusal" in str(forget["responses"]["401"])


def test_monitors_may_ask_with_head_and_choose_the_metrics_format(client):
    assert client.head("/health").status_code == client.head("/metrics").status_code == 200
    formats = {
        "*/*": "text/plain; version=0.0.4",
        "text/plain;version=0.0.4": "text/plain; version=0.0.4",
        "application/openmetrics-text;version=1.0.0": "application/openmetrics-text; version=1.0.0",
    }
    for accepted, given in formats.items():
        answer = client.get("/metrics", headers={"accept": accepted})
        assert answer.headers["content-type"].startswith(given)
        assert answer.text.endswith("# EOF\n") == ("openmetrics" in given)


def test_a_visitor_is_served_from_a_history_alone_and_as_no_known_user(client, plain_run):
    ((_, items, scores),) = load_model(plain_run).with_history("x", ["i1"]).lists("x")
    found = client.call("/recommend", history=["i1"])
    assert found == {"user": None, "items": items, "scores": scores, "source": "history"}
    assert "i1" not in items and client.call("/recommend", history=[])["source"] == "popular"


@pytest.mark.parametrize("user", ["u3", "nobody"])
def test_excluded_items_give_way_to_the_next_best(client, user):
    best = client.items(user, n=7)
    assert client.items(user, n=5, exclude=[*best[:2], "new"]) == best[2:]
    assert client.items(user, items=best[:3], exclude=best[:2]) == best[2:3]
    assert client.items(user, items=best[:2], exclude=best[:2]) == []


def test_the_file_of_excluded_items_is_read_again_and_a_bad_one_changes_nothing(
    client, plain_run, tmp_path
):
    best, file = client.items("u3", n=6), tmp_path / "sold-out.txt"
    file.write_text(f"{best[0]}\n")
    with api(plain_run, exclude=file) as hiding:
        assert hiding.items("u3", n=3, exclude=best[1:2]) == best[2:5]
        file.write_text(f"{best[1]}\n{best[2]}\n")
        hiding.reload()
        assert hiding.items("u3", n=3) == [best[0], *best[3:5]]
        for spoil in (lambda: file.write_bytes(b"\x1f\x8b cut short"), file.unlink):
            spoil()
            hiding.reload()
            assert hiding.items("u3", n=3) == [best[0], *best[3:5]]
            assert (hiding.gauge("reload_failed"), hiding.gauge("excluded_items")) == (1, 2)
        file.write_text("")
        hiding.reload()
        assert hiding.items("u3", n=6) == best and not hiding.gauge("reload_failed")


def test_friends_cannot_be_left_out_of_a_model_that_the_links_shaped(client, tmp_path):
    assert client.items("u3", friends=False) == client.items("u3")
    train(small_config(tmp_path, {"protocol.name": "plain"}), tmp_path / "run")
    with api(tmp_path / "run") as exact:
        refusals = {
            "friends": exact.post("/recommend", json={"user": "u3", "friends": False}),
            "friends_only": exact.post("/forget", json={"users": ["u3"], "friends_only": True}),
        }
        assert exact.source("u3") == "history"
    for field, refusal in refusals.items():
        assert refusal.status_code == 422 and refusal.json()["detail"][0]["loc"][-1] == field


def test_an_erasure_names_another_spelling_that_is_still_stored(plain_run, tmp_path):
    with api(shutil.copytree(plain_run, tmp_path / "run")) as client:
        done = client.call("/forget", users=["U3"])
    assert done == {"forgotten": [], "unreached": [], "similar": {"U3": ["u3"]}}
