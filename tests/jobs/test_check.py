"""`sparsefed check`, as the command."""

import json
import socket
from datetime import timedelta

import pytest

from sparsefed.config.peer import PolicyConfig
from sparsefed.party.social.ledger import Ledger
from sparsefed.transport.certificates import Authority
from tests.support.parties import MEMBERS, links_of, social_party, write_links, write_pairs
from tests.support.runs import USERS, command, small_config, small_frames

LINKS = links_of([(*pair, 1.0) for pair in small_frames()[1].to_numpy()])
REMOTE = "peer.address=localhost:1"
PRIVATE = ("privacy.release=private", "privacy.epsilon=4")
BY_PIR = ("protocol.name=sen", "protocol.retrieval=pir")


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_config(tmp_path)
    return lambda *arguments: command("check", "config.yaml", *arguments)


@pytest.fixture
def ledger(tmp_path):
    return Ledger(PolicyConfig(ledger=str(tmp_path / "ledger.json"), epsilon_budget=5))


@pytest.mark.parametrize(("keys", "common"), [({}, None), (MEMBERS, USERS)])
def test_a_private_check_shows_the_budget_and_spends_nothing(check, ledger, keys, common):
    with social_party(LINKS, keys, ledger):
        found = json.loads(check(REMOTE, *PRIVATE, "--json").stdout)
        assert "ε = 5 left; training would be charged ε = 4" in check(REMOTE, *PRIVATE).stdout
    assert (found["common_users"], found["epsilon_left"], found["users"]) == (common, 5, USERS)
    assert not ledger.read() and not any(ledger.series_folder.glob("*/"))


def test_continuing_a_series_needs_no_budget(check, ledger):
    with social_party(LINKS, MEMBERS, ledger):
        assert command("train", "config.yaml", REMOTE, *PRIVATE, "--out", "run").exit_code == 0
        assert check(REMOTE, *PRIVATE).exit_code == 1
        found = json.loads(check(REMOTE, *PRIVATE, "privacy.reuse=run", "--json").stdout)
    assert (found["epsilon_to_charge"], found["epsilon_left"]) == (0, 1)


def test_an_exact_check_opens_no_product(check):
    with social_party(LINKS) as channels:
        assert json.loads(check(REMOTE, "--json").stdout)["common_users"] == USERS
    assert [kind for _, kind, _ in channels[0].transcript][-3:] == ["job", "room", "done"]


@pytest.mark.parametrize(
    ("arguments", "social", "code", "complaint"),
    [
        (["data.ratings=absent.csv"], {}, 2, "absent.csv"),
        ([], {"policy.allow_exact": False}, 1, "policy.allow_exact"),
        ([], {"protocol.name": "sen"}, 2, "settings disagree"),
        (["limits.max_degree=1"], {}, 1, "limits.max_degree"),
        ([*BY_PIR, "protocol.max_queries=2"], {}, 1, "protocol.max_queries"),
        (["limits.value_bits=25"], {}, 2, "-bit shares"),
        (["privacy.release=private"], {}, 2, "needs privacy.epsilon"),
        (["privacy.release=private", "privacy.epsilon=6"], {}, 1, "budget is too small"),
    ],
)
def test_it_exits_as_train_does(check, ledger, arguments, social, code, complaint):
    with social_party(LINKS, social, ledger):
        for refused in (
            check(REMOTE, *arguments),
            command("train", "config.yaml", REMOTE, *arguments),
        ):
            assert refused.exit_code == code and complaint in refused.stderr


def test_a_local_check_reads_the_links_too_unless_the_model_needs_none(check, tmp_path):
    assert "no budget applies" in check(*PRIVATE).stdout
    (tmp_path / "links.csv").write_text("user,friend\nU1,U2\n")
    refused = check(*PRIVATE)
    assert refused.exit_code == 2 and "letter case" in refused.stderr
    assert "not needed" in check("model.kind=mf").stdout


def write_certificates(folder, days):
    folder.mkdir()
    authority = Authority()
    (folder / "ca.pem").write_bytes(authority.certificate)
    pair = authority.issue("ours", lifetime=timedelta(days=days))
    write_pairs(folder, {"social": pair, "rating": pair})


def test_the_rating_party_is_warned_of_its_certificates_end(check, tmp_path):
    write_certificates(tmp_path / "certs", 29)
    with social_party(LINKS):
        ran = check(REMOTE, "peer.cert=certs/rating.pem")
    assert ran.exit_code == 0 and "CN=ours in peer.cert expires in 29.0 days" in ran.stderr


@pytest.mark.parametrize(("ratings", "days"), [("  ratings: null", 29), ("", 31)])
def test_the_social_partys_config_is_checked_while_it_serves(tmp_path, monkeypatch, ratings, days):
    monkeypatch.chdir(tmp_path)
    command("init", "--role", "social")
    config = tmp_path / "social-party.yaml"
    config.write_text(config.read_text().replace("  ratings: null", ratings))
    write_certificates(tmp_path / "certs", days)
    write_links(tmp_path / "links.csv")
    files = set(tmp_path.iterdir())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"peer.address=127.0.0.1:{taken.getsockname()[1]}"
        ran, found = command("check", config, address), command("check", config, address, "--json")
    assert ran.stdout.endswith("Ready to serve.\n") and ("expires in" in ran.stderr) == (days < 30)
    assert json.loads(found.stdout).items() >= {"users": 12, "links": 12}.items()
    assert set(tmp_path.iterdir()) == files
