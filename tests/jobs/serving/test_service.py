import hashlib
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

from sparsefed import PeerError, forget, load_config, load_model, train, welcome
from sparsefed.data.links import load_links
from sparsefed.jobs.serving.following import Follower
from sparsefed.jobs.train import run as training
from sparsefed.party.rating.series import folder
from sparsefed.transport import tls
from tests.support.api import api
from tests.support.parties import MEMBERS, REMOTE, social_party, wait_until
from tests.support.series import ledger_in
from tests.support.shop import NEW, OLD, SETTINGS, first_day, write_links, write_ratings


@pytest.fixture
def config(tmp_path_factory, tmp_path, monkeypatch):
    with first_day(tmp_path_factory, tmp_path, monkeypatch) as config:
        yield config


def requests():
    with folder.reading(Path("a")) as store:
        return store["requests"]


def is_of_its_kind(found, number):
    return found["source"] == "friends" and all(
        int(item[1:]) % 2 == number % 2 for item in found["items"]
    )


def test_one_call_welcomes_and_lists_and_the_model_is_written_at_the_stop(config):
    with api("a") as client:
        assert client.source("u80") == "popular" and requests() == 1
        for number in (80, 81, 80):
            found = client.call("/recommend", user=f"u{number}", n=3, welcome=True)
            assert is_of_its_kind(found, number)
        assert requests() == 3
        assert client.call("/welcome", users=["u82", "u1", "stranger", "u80", " u82"]) == {
            "added": ["u82", " u82"],
            "known": ["u1", "u80"],
            "unanswered": ["stranger"],
        }
        assert client.call("/welcome", users=["u1"])["known"] == ["u1"]
        assert "sparsefed_welcomed_users 3.0" in client.get("/metrics").text
        assert client.source("u82", history=["i2"]) == "history"
        assert load_model("a/model").falls_back("u80")
    assert not load_model("a/model").falls_back(["u80", "u81", "u82"]).any()


def test_sign_ups_share_a_request_and_known_users_do_not_wait_for_it(config):
    users = [f"u{number}" for number in range(OLD, OLD + NEW)]
    with api("a") as client, ThreadPoolExecutor(NEW) as callers:
        batches = client.service.sign_ups._batches
        wait_until(lambda: client.service.sign_ups._line)
        batches.submit([]).result()  # so the line's first check is over
        with folder.holding(Path("a")):  # as a training does
            wait_until(batches.submit([]).running)
            calls = [callers.submit(client.source, user, welcome=True) for user in users]
            wait_until(lambda: sum(map(len, list(batches._waiting.values()))) == NEW)
            assert client.source("u1", welcome=True) == "history"
        assert {call.result() for call in calls} == {"friends"} and requests() == 2


def test_a_slow_answer_gives_the_popular_items_and_is_kept(config):
    with api("a", wait=0.05) as client:
        with folder.holding(Path("a")):
            assert client.source("u80", welcome=True) == "popular"
        wait_until(lambda: client.source("u80", welcome=True) == "friends")
    assert requests() == 2


def test_an_absent_social_party_is_logged_once_and_its_users_are_welcomed_later(config, caplog):
    absent = mock.patch.object(tls, "dial", wraps=tls.dial, side_effect=PeerError("it is away"))
    with absent as dial, api("a") as client:
        assert client.source("u80", welcome=True) == "popular"
        assert client.call("/welcome", users=["u80"])["unanswered"] == ["u80"]
        assert "sparsefed_social_party_up 0.0" in client.get("/metrics").text
        dial.side_effect = None
        assert client.source("u80", welcome=True) == "friends"
        assert "sparsefed_social_party_up 1.0" in client.get("/metrics").text
    assert caplog.text.count("it is away") == 1


def test_an_answer_that_a_crash_lost_is_fetched_with_no_call(config):
    lost = mock.patch(
        "sparsefed.party.rating.series.requests.settle", side_effect=KeyboardInterrupt
    )
    with lost, pytest.raises(KeyboardInterrupt):
        welcome("a", ["u80"])
    with api("a") as client:
        wait_until(lambda: client.source("u80") == "friends")


def test_it_follows_the_series_past_broken_and_deleted_runs(config, tmp_path, caplog):
    with api("a") as client:
        assert client.source("u90", welcome=True) == "friends"
        write_ratings(tmp_path, OLD + 2)
        train(load_config(config, ["privacy.reuse=a"]), "elsewhere/b")
        wait_until(lambda: client.source("u81") == "history")
        assert (client.run, client.source("u90")) == ("b", "friends")

        file = Path("elsewhere/b/model/model.npz")
        whole = file.read_bytes()
        file.write_bytes(whole[:100])
        wait_until(lambda: "The newest run is not served" in caplog.text)
        assert client.source("u81") == "history"  # the loaded model is better than an older one
        assert Follower(Path("a"), ()).served.run.name == "a"
        file.write_bytes(whole)
        wait_until(lambda: "sparsefed_reload_failed 0.0" in client.get("/metrics").text)

        with folder.holding(Path("a")):
            Path("a").rename("trash")
        shutil.rmtree("trash")
        assert client.source("u91", welcome=True) == client.source("u90") == "friends"


def test_erased_users_are_served_no_more_whoever_erased_them(config):
    with api("a") as client:
        client.call("/welcome", users=["u80", "u81"])
        loaded = client.service.served
        client.service.reload()  # now they are in its memory, and in no model's file
        wait_until(lambda: client.service.served is not loaded)
        forget("a", ["u80"])
        wait_until(lambda: client.source("u80") == "popular")
        done = client.call("/forget", users=["u81", "u1", "stranger"])
        assert done == {"forgotten": ["u81", "u1"], "unreached": []}
        assert client.source("u1") == client.source("u81", welcome=True) == "popular"


def test_a_run_that_still_holds_a_user_erased_during_its_training_does_not_serve_them(config):
    publish = training.report.publish

    def erase_then_publish(*arguments):
        forget("a", ["u1"])
        return publish(*arguments)

    with (
        mock.patch.object(training.report, "publish", erase_then_publish),
        mock.patch.object(training, "erase_latecomers"),
    ):
        train(load_config(config, ["privacy.reuse=a"]), "b")
    with api("a") as client:
        assert not load_model("b").falls_back("u1")
        assert (client.run, client.source("u1")) == ("b", "popular")


def test_a_damaged_store_fails_no_call(config):
    with api("a") as client:
        with folder.holding(Path("a")):
            Path("a/series/series.sqlite").write_bytes(b"nonsense" * 1000)
        assert (client.source("u80", welcome=True), client.source("u1")) == ("popular", "history")


def test_a_shop_with_mixed_case_addresses_meets_a_platform_that_holds_their_hashes(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_ratings(tmp_path, OLD)
    ratings = pd.read_csv("ratings.csv")
    ratings["user"] += ["@Shop.Example", "@SHOP.example "] * (len(ratings) // 2)
    ratings.to_csv("ratings.csv", index=False)
    write_links(tmp_path)
    links = pd.read_csv("links.csv").map(
        lambda user: hashlib.sha256(f"{user}@shop.example".encode()).hexdigest()
    )
    links.to_csv("links.csv", index=False)
    hashed = {"data.user_ids": "email", "data.hashed_ids": True}
    theirs = load_links(load_config({}, hashed))
    with social_party(theirs, MEMBERS | hashed, ledger_in(tmp_path)):
        config = load_config({}, SETTINGS | REMOTE | {"data.user_ids": "email"})
        assert train(config, "a").data["users"] == OLD
        with api("a") as client:
            for number, typed in ((80, "U80@Shop.Example"), (81, " u81@SHOP.EXAMPLE")):
                found = client.call("/recommend", user=typed, n=3, welcome=True)
                assert is_of_its_kind(found, number) and found["user"] == typed
            assert client.source("U7@shop.example") == "history"
            others = ["u80@shop.EXAMPLE", "U82@shop.example", "u82@Shop.example"]
            found = client.call("/welcome", users=others)
            assert (found["known"], found["added"]) == (others[:1], others[1:])
            assert client.call("/forget", users=others[:1])["forgotten"] == others[:1]
            assert client.source("u80@shop.example") == "popular"
