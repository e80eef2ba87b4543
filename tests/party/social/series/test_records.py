"""The operator's side of the records: copies, moves, restores, losses and erasures."""

import hashlib
import json
import shutil
from pathlib import Path
from unittest import mock

import pytest

from sparsefed import PeerError, load_config
from sparsefed.party.rating.series import folder
from sparsefed.party.social.preflight import Admission
from sparsefed.party.social.series.record import SeriesRecord
from sparsefed.party.social.service.status import Status
from sparsefed.protocols.tally import protocol
from sparsefed.transport.certificates import write_trial_set
from tests.support.parties import MEMBERS, NOISELESS, RING, links_of, social_party, tls_keys
from tests.support.runs import command
from tests.support.series import Shop, ledger_in


@pytest.fixture
def ledger(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "social.yaml").write_text(
        "data: {members: members.txt}\npolicy: {epsilon_budget: 5000}"
    )
    return ledger_in(tmp_path)


@pytest.fixture
def shop(ledger, tmp_path):
    """Users 0 and 2 have voted, and user 3 has asked."""
    with social_party(links_of(RING), MEMBERS, ledger):
        shop = Shop(tmp_path / "run")
        shop.ask("v.va")
        yield shop


def states(*options):
    done = command("ledger", "social.yaml", "--json", *options)
    return [entry["state"] for entry in json.loads(done.stdout)["series"]]


def move(records):
    shutil.copytree(records, "elsewhere")
    shutil.rmtree(records)
    shutil.move("elsewhere", records)


def forget(*users):
    with open("users.txt", "w") as file:
        file.write("\n".join(users))
    return command("forget", "social.yaml", "users.txt")


@pytest.mark.parametrize("harm", ["copied", "another mode", "an older ledger"])
def test_a_moved_record_is_suspended_until_the_operator_speaks(shop, ledger, harm):
    assert states() == ["active"]
    if harm == "copied":
        move(ledger.series_folder)
    elif harm == "another mode":
        next(ledger.series_folder.glob("*/seal-*")).chmod(0o640)
    else:
        ledger.path.unlink()
    assert forget("user9").exit_code == 0 and states() == ["suspended"]
    assert "--moved" in command("ledger", "social.yaml").stdout
    with pytest.raises(PeerError, match="is suspended"):
        shop.ask(".a")
    assert states("--moved") == ["active"]
    assert shop.cheat(".a.a") == {1: [1, 0, 1]} and ledger.spent("CN=rating") == NOISELESS


def test_a_restored_record_is_ended_for_good(shop, ledger):
    move(ledger.series_folder)
    assert command("ledger", "social.yaml", "--moved", "--restored").exit_code == 2
    assert states("--restored") == states("--moved") == ["ended"]
    with pytest.raises(PeerError, match="ends a series"):
        shop.ask(".a")


@pytest.mark.parametrize("claimed", [(), ("--moved",)])
def test_a_record_that_is_behind_the_peer_is_stale_whatever_the_operator_says(
    shop, ledger, claimed
):
    (record,) = ledger.series_folder.glob("*/record.sqlite")
    backup = record.read_bytes()
    shop.ask(".a")
    record.write_bytes(backup)  # its seal has been replaced since
    assert states() == ["suspended"] and states(*claimed) != ["ended"]
    with pytest.raises(PeerError, match="ends a series"):
        shop.ask("....a")
    assert states("--moved") == ["ended"]


@pytest.mark.parametrize(
    ("harm", "complaint"),
    [
        ("another peer", "belongs to another rating party"),
        (b"", "its log has the cause"),
        (b"no database" * 99, "its log has the cause"),
        ("lost", "no record of this series"),
    ],
    ids=["another peer", "empty", "garbled", "lost"],
)
def test_a_record_that_does_not_fit_is_never_taken_for_an_empty_one(shop, ledger, harm, complaint):
    if harm == "lost":
        shutil.rmtree(ledger.series_folder)
        with folder.holding(shop.run) as store:
            store.requests = 0
    elif isinstance(harm, bytes):
        next(ledger.series_folder.glob("*/record.sqlite")).write_bytes(harm)
    peer = "CN=other" if harm == "another peer" else "CN=rating"
    with (
        social_party(links_of(RING), MEMBERS, ledger, peer),
        pytest.raises(PeerError, match=complaint),
    ):
        shop.cheat("r..a")
    assert states() == ["active" if harm == "another peer" else "ended"]


def test_an_erased_member_leaves_only_its_role(shop, ledger):
    (path,) = ledger.series_folder.glob("*/record.sqlite")
    with SeriesRecord.opened(path) as record:
        digest = hashlib.sha256(b"user2").digest()
        (ballot,) = record.ballots(record.ballot_keys([digest])).values()
    assert "erased: 2." in forget("user2", "user3", "stranger").stdout
    stored = b"".join(
        file.read_bytes() for file in ledger.series_folder.rglob("*") if file.is_file()
    )
    assert not any(trace in stored for trace in (b"user", digest, ballot[:65]))
    assert shop.ask(".a") == {1: [1, 0, 0]}
    assert shop.cheat("r.aa", new_term=True) == {}


def test_an_erased_reply_is_reported_gone_and_never_made_again(shop):
    with (
        mock.patch.object(protocol, "read_replies", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        shop.ask(".a.........a")
    forget("user1")
    assert shop.ask(".a") == {11: [1, 0, 0]} and shop.cheat("ra", new_term=True) == {}


def test_forget_refuses_a_config_without_records(ledger):
    assert "no records in" in forget("user1").stderr


def test_the_server_says_at_its_start_and_in_its_metrics_that_a_series_is_suspended(shop, ledger):
    def reported():
        admission = Admission(load_config("social.yaml", tls_keys(Path("certs"), "social")))
        metrics = {metric.name: metric for metric in Status(admission).collect()}
        said = shop.fact("id") in " ".join(admission.warnings())
        return said, metrics["sparsefed_suspended_series"].samples[0].value

    write_trial_set(Path("certs"), ())
    assert reported() == (False, 0)
    move(ledger.series_folder)
    assert reported() == (True, 1)
