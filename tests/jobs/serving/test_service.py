import errno
import hashlib
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

from sparsefed import PeerError, forget, load_config, load_model, train, welcome
from sparsefed.data.links import load_links
from sparsefed.jobs.serving.following import RunFollower
from sparsefed.jobs.train import run as training
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.facts import ListedRun
from sparsefed.transport import tls
from tests.support.api import api
from tests.support.parties import MEMBERS, REMOTE, social_party, wait_until
from tests.support.runs import command
from tests.support.series import ledger_in
from tests.support.shop import (
    NEW,
    OLD,
    SETTINGS,
    first_day,
    state_of_files,
    stored_ids,
    write_links,
    write_ratings,
)


@pytest.fixture
def config(tmp_path_factory, tmp_path, monkeypatch):
    with first_day(tmp_path_factory, tmp_path, monkeypatch) as config:
        yield config


def requests():
    with folder.reading(Path("a")) as store:
        return store.requests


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
        assert RunFollower(Path("a"), ()).served.run.name == "a"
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
        mock.patch("sparsefed.jobs.forget.rating_party.removals_since", return_value=[]),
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


def retrain(config, out, *changes):
    return train(load_config(config, ["privacy.reuse=a", *changes]), out)


def test_a_run_or_an_erasure_under_a_clock_set_ahead_does_not_stay_the_newest(config):
    next_year = time.time() + 365 * 86400
    with api("a") as client:
        client.call("/welcome", users=["u80", "u81"])
        with mock.patch("time.time", return_value=next_year):
            retrain(config, "ahead")
            forget("a", ["u80"])
        retrain(config, "b")
        wait_until(lambda: client.run == "b")
        client.call("/welcome", users=["u82"])
        client.reload()  # now that user is in its memory, and in no model's file
        forget("a", ["u82"])
        wait_until(lambda: client.source("u82") == "popular")


def test_a_new_run_in_a_deleted_ones_folder_is_the_newest(config):
    retrain(config, "odd")
    retrain(config, "even")
    with folder.holding(Path("a")) as store:  # as an older release listed them
        store.runs = {path: ListedRun(its.number, its.number) for path, its in store.runs.items()}
    shutil.rmtree("odd")
    retrain(config, "odd")
    assert [name for name, _ in folder.deleted_legacy_runs(Path("a"))] == ["odd"]
    assert RunFollower(Path("a"), ()).served.run.name == "odd"


def test_a_pinned_run_stays_and_still_welcomes_and_forgets(config):
    retrain(config, "b")
    with api("a", pin=True) as client:
        retrain(config, "c")
        client.reload()
        assert (client.run, client.source("u80", welcome=True)) == ("a", "friends")
        forget("c", ["u1"])
        wait_until(lambda: client.source("u1") == "popular")
        assert client.run == "a"


def test_a_reload_follows_a_changed_link_to_any_kind_of_run(config):
    def point_at(run):
        Path("current").unlink(missing_ok=True)
        Path("current").symlink_to(run)

    train(load_config(config, ["model.kind=mf"]), "alone")
    point_at("alone")
    with api("current") as client:
        point_at("a")
        client.service.reload()
        wait_until(lambda: client.run == "a")
        assert client.source("u80", welcome=True) == "friends"
        point_at("nothing")
        client.service.reload()
        wait_until(lambda: client.gauge("reload_failed"))
        forget("a", ["u1"])
        wait_until(lambda: client.source("u1") == "popular")
        assert client.source("u80") == "friends" and client.gauge("reload_failed")
        point_at("alone")
        client.service.reload()
        wait_until(lambda: client.run == "alone")
        assert client.post("/welcome", json={"users": ["u81"]}).status_code == 409


def test_a_full_disk_shows_in_health_and_metrics_while_lists_are_served(config, caplog):
    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with api("a") as client:
        assert client.get("/health").json().keys() == {"status", "run"}
        with mock.patch("os.fsync", side_effect=full):
            wait_until(lambda: client.get("/health").json()["status"] == "degraded")
            health = client.get("/health")
            assert health.status_code == 200 and "cannot be stored" in health.json()["problem"]
            assert client.gauge("store_writable") == client.gauge("healthy") == 0
            assert client.source("u1") == "history"
        wait_until(lambda: client.get("/health").json()["status"] == "ok")
        assert client.gauge("store_writable") == client.gauge("healthy") == 1
    assert caplog.text.count("No space left") == 1


def test_a_list_without_friends_is_the_one_from_before_and_spends_no_ask(config):
    with api("a") as client:
        before = client.call("/recommend", user="u80")
        assert client.call("/recommend", user="u80", welcome=True, friends=False) == before
        assert requests() == 1 and "u80" not in stored_ids("a")
        assert client.source("u80", welcome=True) == "friends"
        for _ in ("from the store", "from memory"):
            assert client.call("/recommend", user="u80", friends=False) == before
            assert client.items("u80", friends=False, history=["i3"]) == client.items(
                None, history=["i3"]
            )
            client.reload()
        assert client.items("u1", friends=False) == client.items("u1")


def test_only_those_in_the_consent_list_of_the_moment_are_welcomed(config, caplog):
    consent = Path("consent.txt")
    consent.write_text("".join(f"u{user}\n" for user in range(OLD + 1)))
    with api("a", pin=True) as client:  # a run from before the shop had that list
        retrain(config, "b", "data.consent=consent.txt")
        before = requests()
        assert client.source("u81", welcome=True) == "popular"
        assert requests() == before and "u81" not in stored_ids("a")
        assert client.call("/welcome", users=["u80", "u81"]) == {
            "added": ["u80"],
            "known": [],
            "unanswered": ["u81"],
            "without_consent": ["u81"],
        }
        with consent.open("a") as file:
            file.write("u81\n")
        assert client.source("u81", welcome=True) == "friends"

        consent.write_text("user,agreed\nu82,no\nu83,yes\n")
        assert client.source("u82", welcome=True) == "popular" and "u82" not in stored_ids("a")
        assert "data.consent" in client.get("/health").json()["problem"]
        assert "u82" not in caplog.text
        consent.write_text("u82\n")
        wait_until(lambda: client.get("/health").json()["status"] == "ok")


def test_forgetting_only_friends_keeps_the_ordinary_lists(config):
    with api("a") as client:
        client.call("/welcome", users=["u80"])
        before = client.items("u1")
        done = client.call("/forget", users=["u80", "u1", "nobody"], friends_only=True)
        assert done == {"forgotten": ["u80", "u1"], "unreached": []}
        assert (client.source("u80", welcome=True), client.items("u1")) == ("popular", before)


def test_a_read_only_api_writes_nothing_never_dials_and_follows_the_one_that_does(config):
    Path("users.txt").write_text("u80\n")
    assert command("welcome", "a", "users.txt").exit_code == 0
    before = state_of_files(".")
    with mock.patch.object(tls, "dial") as dial, api("a", read_only=True) as client:
        assert (client.source("u80"), client.source("u81", welcome=True)) == ("friends", "popular")
        for route in ("/welcome", "/forget"):
            refusal = client.post(route, json={"users": ["u1"]})
            assert refusal.status_code == 409 and "--read-only" in refusal.text
        client.reload()
        assert client.get("/health").json()["status"] == "ok"
    assert not dial.called and state_of_files(".") == before

    shutil.copytree("a", "copy", ignore=shutil.ignore_patterns("series"))
    with api("a", read_only=True) as shared, api("copy", read_only=True) as copy:
        welcome("a", ["u81"])
        forget("a", ["u1"])
        shutil.copy("a/model/model.npz", "new.npz")
        os.replace("new.npz", "copy/model/model.npz")
        for client in (shared, copy):
            wait_until(lambda client=client: client.source("u1") == "popular")
            assert client.source("u81") == "friends"


def test_a_damaged_copy_of_the_series_in_the_newest_run_hides_no_later_erasure(config):
    retrain(config, "b")
    with api("a") as client:
        assert client.run == "b"
        Path("b/series/series.sqlite").write_bytes(b"nonsense" * 1000)
        forget("a", ["u1"])
        wait_until(lambda: client.source("u1") == "popular")
