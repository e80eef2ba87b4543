"""A rating party that changes its own code. None gets a second look at a link."""

import contextlib
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest

from sparsefed.crypto.curve import elgamal, group, one_hot
from sparsefed.errors import PeerError
from sparsefed.party.rating.series import folder, line
from sparsefed.party.rating.series.facts import Pending
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.member_tags import MemberTags
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.party.social.index.generation import Generation
from sparsefed.party.social.series.record import SeriesRecord
from sparsefed.protocols.tally import deadline, protocol
from sparsefed.transport.certificates import write_trial_set
from tests.support.parties import (
    MEMBERS,
    NOISELESS,
    PATIENCE,
    RING,
    USERS,
    Service,
    links_of,
    social_party,
    wait_until,
)
from tests.support.series import Shop, digests, ledger_in, sending


@pytest.fixture
def ledger(tmp_path):
    return ledger_in(tmp_path)


@pytest.fixture
def channels(ledger):
    with social_party(links_of(RING), MEMBERS, ledger) as dialled:
        yield dialled


@pytest.fixture
def shop(channels, tmp_path):
    """A shop that reaches a social party with data.members."""
    return Shop(tmp_path / "run")


@contextlib.contextmanager
def refused_for_free(ledger, complaint):
    before = ledger.read()
    with pytest.raises(PeerError, match=complaint):
        yield
    assert ledger.read() == before


def set_facts(shop, **facts):
    with folder.holding(shop.run) as store:
        for name, value in facts.items():
            setattr(store, name, value)


def test_a_ballot_that_is_not_one_vote(shop, ledger):
    encrypt = elgamal.encrypt
    with (
        mock.patch.object(elgamal, "encrypt", lambda keys, _, r: encrypt(keys, [2**200, 0, 0], r)),
        refused_for_free(ledger, "proof is wrong"),
    ):
        shop.cheat("fa")


def test_a_ballot_made_to_fit_a_terms_earlier_coefficients(shop, ledger):
    def send_ballots(channel, pool, session, secret, votes):
        rho = one_hot._coefficients(context := prove.call_args.args[0], 3)
        first, second = rho[1] - rho[0], rho[1] ** 2 - rho[0] ** 2
        step = (second - 2 * rho[0] * first) * pow(first, -2, group.ORDER)
        ballot = elgamal.encrypt(secret, [1 - step, step, 0], 5)
        with mock.patch.object(one_hot, "_folded_vote", return_value=rho[0] + step * first):
            proof = one_hot.prove(context, secret, ballot, [0], [5])
        one_hot.verify(context, elgamal.public_keys(secret), ballot, proof)  # had they lasted
        channel.send("ballots", ballot)
        channel.send("proofs", proof)

    with mock.patch.object(one_hot, "prove", wraps=one_hot.prove) as prove:
        shop.cheat("f")
    with (
        mock.patch.object(protocol, "send_ballots", send_ballots),
        refused_for_free(ledger, "proof is wrong"),
    ):
        shop.cheat(".ra")


def test_a_proof_from_another_turn(shop, ledger):
    first = {}

    def replay(kind, payload):
        return first.setdefault(kind, payload) if kind in ("ballots", "proofs") else payload

    with sending(replay):
        shop.cheat("ra")
        with refused_for_free(ledger, "proof is wrong"):
            shop.cheat("..ra")


@pytest.mark.parametrize(
    ("spoilt", "point"),
    [("keys", bytes(33)), ("ballots", b"\2" + (5).to_bytes(32))],
    ids=["key", "point"],
)
def test_a_point_that_is_off_the_curve(shop, ledger, spoilt, point):
    with (
        sending(lambda kind, payload: point + payload[33:] if kind == spoilt else payload),
        refused_for_free(ledger, "off the curve"),
    ):
        shop.cheat("fa")


def test_two_ballots_that_cancel_are_counted_like_any_others(shop):
    def cast(secret, votes):
        vectors = np.eye(3, dtype=int)[votes].tolist()
        return b"".join(map(partial(elgamal.encrypt, secret), vectors, (5, -5))), [5, -5]

    with mock.patch.object(one_hot, "cast", cast):
        assert shop.cheat("rar") == {1: [1, 0, 1]}


def test_another_epsilon_or_another_number_of_groups(shop, ledger):
    shop.cheat("ra")
    set_facts(shop, epsilon=2 * NOISELESS)
    with refused_for_free(ledger, r"opened with privacy\.epsilon = 1000 and"):
        shop.cheat("..a")
    set_facts(shop, epsilon=NOISELESS, groups=2)
    with refused_for_free(ledger, "no term with that many groups"):
        shop.cheat("..a")


@pytest.mark.parametrize("new_term", [False, True], ids=["in the term", "in the next"])
def test_asking_twice_or_after_voting_refuses_the_row_and_not_the_request(shop, new_term):
    assert shop.cheat("far.r") == {0: [0, 0, 0], 1: [1, 0, 1]}
    assert shop.cheat("aaf.....ra", new_term=new_term) == {9: [0, 0, 1]}


def test_one_member_in_two_rows(shop):
    shop.cheat("raa", ["user0", "user1", "user1"])
    assert shop.series.counts.tolist() == [[1, 0, 0]]


def test_a_wrong_tag_and_a_non_member_are_refused_alike(shop, channels):
    def everybody(tags, full_tags):
        return np.ones(len(full_tags), bool)

    shop.cheat("r")
    with sending(lambda kind, payload: payload[:32] + bytes(32) if kind == "names" else payload):
        assert shop.cheat("a", ["user1"]) == {}
    with mock.patch.object(MemberTags, "has", everybody):
        assert shop.cheat("a", ["stranger"]) == {}
    assert channels[1].transcript == channels[2].transcript
    assert shop.cheat(".a") == {1: [1, 0, 0]}  # the refused row used no turn up


def test_a_standing_ballot_cannot_change_and_its_withdrawal_frees_no_ask(shop):
    shop.cheat("r.r")
    shop.cheat(".r", ["user9", "user0"])  # for group 1 this time
    assert shop.cheat("a", ["user11"]) == {0: [1, 0, 0]}
    with folder.holding(shop.run) as store:
        store.erase(["user0"], [])
    assert shop.cheat("aa") == {1: [0, 0, 1]}


def test_a_calibration_tally_counts_no_standing_ballot(shop):
    shop.cheat("f..r")
    assert shop.cheat(".ff") == {1: [0, 0, 1], 2: [0, 1, 0]}


def test_no_ballot_outlives_its_keys_and_no_key_changes_within_a_term(shop, ledger):
    shop.cheat("r.r")
    other = [group.random_scalar() for _ in range(3)]
    term = shop.fact("term")
    set_facts(shop, term=replace(term, keys=other))
    with refused_for_free(ledger, "proof is wrong"):
        shop.cheat("....r")
    set_facts(shop, term=term)
    with mock.patch.object(protocol, "read_replies", wraps=protocol.read_replies) as read:
        assert shop.cheat(".a..ra", new_term=True) == {1: [0, 0, 0], 5: [0, 1, 0]}
    # Those zeros are a true encryption of zeros, and no sum that failed to decrypt.
    secret, (replies,) = read.call_args.args[1:3]
    first, *rest = group.read(replies[: one_hot.ballot_size(3)])[0]
    masks = group.times([-key for key in secret], first[None].repeat(3, 0))
    assert (group.add(np.array(rest), masks)[0] == group.base_times([elgamal.OFFSET])).all()


def test_a_term_that_fails_to_open_leaves_the_old_one_whole(shop, ledger):
    shop.cheat("r.r")
    term = shop.fact("term")
    twin = Shop(shutil.copytree(shop.run, shop.run.with_name("twin")))
    with mock.patch.object(protocol, "add_up", side_effect=MemoryError), pytest.raises(PeerError):
        shop.cheat(".a..r", new_term=True)
    assert twin.ask(".a") == {1: [1, 0, 1]} and twin.fact("term") == term


def test_look_ups_are_counted_across_terms_and_series(ledger, tmp_path):
    with social_party(links_of(RING), MEMBERS | {"policy.max_lookups": 20}, ledger):
        Shop(tmp_path / "one").ask("v" * 8)
        Shop(tmp_path / "one").ask("v" * 8, [f"u{n}" for n in range(7)] + ["user9"], new_term=True)
        with refused_for_free(ledger, r"24 look-ups of users today.*policy\.max_lookups"):
            Shop(tmp_path / "two").ask("v" * 8)
        with mock.patch("time.gmtime", return_value=time.gmtime(time.time() + 86400)):
            assert Shop(tmp_path / "two").ask("v" * 8)


def test_the_memory_guard_counts_the_social_partys_own_users_unless_an_index_has_them(
    ledger, tmp_path
):
    """One declared user is no small request where the other side holds many in memory."""
    keys = {"compute.memory_limit": "400MB", "policy.max_members": 40_000}
    with (
        social_party(links_of(RING), keys, ledger),
        refused_for_free(ledger, r"compute\.memory_limit"),
    ):
        Shop(tmp_path / "run").ask("v")
    with (
        social_party(links_of(RING), MEMBERS | keys, ledger),
        mock.patch.object(Generation, "__len__", return_value=10**7),
        mock.patch.object(Generation, "find", return_value=[None]),
    ):
        assert Shop(tmp_path / "run").ask("v") == {} and ledger.read()


@pytest.mark.parametrize("first", [{}, MEMBERS], ids=["members set later", "members taken away"])
def test_data_members_cannot_change_within_a_series(first, ledger, tmp_path):
    shop = Shop(tmp_path / "run")
    with social_party(links_of(RING[:3]), first, ledger):
        shop.cheat("faaaaa")
    with (
        social_party(links_of(RING), {} if first else MEMBERS, ledger) as channels,
        refused_for_free(ledger, r"opened with(out)? data\.members"),
    ):
        shop.cheat("raaaaa")
    assert {kind for _, kind, _ in channels[0].transcript} == {"hello", "turn"}


def test_a_member_cannot_be_renamed_by_another_way_of_writing_ids(ledger, tmp_path):
    shop = Shop(tmp_path / "run")
    with social_party(links_of(RING), MEMBERS, ledger):
        shop.cheat("fa")
    with (
        social_party(links_of(RING), MEMBERS | {"data.user_ids": "email"}, ledger),
        refused_for_free(ledger, r"data\.user_ids or data\.phone_region has changed"),
    ):
        shop.cheat("..a")


@pytest.mark.parametrize("keys", [{}, MEMBERS], ids=["unlisted", "listed"])
def test_switching_hashed_ids_clears_no_role(keys, ledger, tmp_path):
    """Read as text, the same file gives each member another digest, which the shop can match."""
    hashes = [digest.hex() for digest in digests(USERS)]
    links, shop = links_of([(hashes[0], hashes[1], 1)]), Shop(tmp_path / "run")
    with social_party(links, keys | {"data.hashed_ids": True}, ledger):
        assert shop.cheat("ra") == {1: [1, 0, 0]}
    with social_party(links, keys, ledger), refused_for_free(ledger, r"data\.hashed_ids"):
        shop.cheat("ra", hashes, new_term=True)


def test_without_members_a_row_that_breaks_the_rule_counts_as_without_links(ledger, tmp_path):
    shop = Shop(tmp_path / "run")
    with social_party(links_of(RING), ledger=ledger):
        shop.cheat("rraa", ["user0", "user0", "user1", "user1"])
        assert shop.series.counts.sum() == 1
        found = shop.cheat("aafaf")  # user1 asks again, and user0 asks after voting
    assert [found[row] for row in range(5)] == [[0, 0, 0]] * 3 + [[0, 1, 1], [0, 0, 0]]


def test_a_reply_leaves_at_a_deadline_that_no_link_moves(ledger, tmp_path, monkeypatch):
    """The series is busy until then, so that a second connection cannot time the work either."""

    def steps(edges, name):
        def wait(started, step):
            seen.append((step, [kind for _, kind, _ in channels[-1].transcript].count("answered")))
            with pytest.raises(PeerError, match="another session"):
                Shop(shutil.copytree(tmp_path / name, tmp_path / f"{name}-twin")).ask("..a")

        seen, keys = [], MEMBERS | {"peer.timeout": 0.1, "limits.max_degree": 8}
        with (
            social_party(links_of(edges, USERS), keys, ledger) as channels,
            mock.patch.object(deadline, "wait_for_step", wait),
        ):
            Shop(tmp_path / name).cheat("ar")
        return seen

    monkeypatch.setattr(deadline, "point_seconds", lambda: 1e-6)
    step = deadline.step_seconds(rows=2, tallies=1, groups=3, most_friends=8)
    assert steps(RING, "ring") == steps([], "bare") == [(step, 0)]


@pytest.mark.parametrize("junk", ["withdrawals", "rows"])
def test_junk_cannot_move_the_time_in_which_links_are_read(junk, shop, monkeypatch):
    """Both make a request too large for its deadline, and would push the work to a step's edge."""
    shop.cheat("r.r")
    monkeypatch.setattr(deadline, "point_seconds", lambda: 1e-6)
    waits, ids = [], ["user1", *(f"stranger{n}" for n in range(1500 * (junk == "rows")))]
    receipts = [n.to_bytes(36) for n in range(1500 * (junk == "withdrawals"))]
    with (
        mock.patch.object(SeriesStore, "withdrawals", return_value=receipts),
        mock.patch.object(MemberTags, "has", lambda _, tags: np.ones(len(tags), bool)),
        mock.patch.object(deadline, "time", mock.Mock(monotonic=lambda: 0.0, sleep=waits.append)),
        mock.patch.object(deadline, "wait_for_step") as last_wait,
    ):
        assert shop.cheat("a" * len(ids), ids) == {0: [1, 0, 1]}
        with deadline.lasting_for_tallies(1, groups=3, most_friends=len(USERS)):
            pass
    assert len(waits) == 2 and waits[0] == waits[1] > 0
    assert last_wait.call_args.args[1] == pytest.approx(0.1225, abs=1e-3)  # a step of rounding


def test_the_deadline_allows_for_withdrawals_and_starts_before_a_member_is_read(shop, monkeypatch):
    shop.cheat("r.r")
    monkeypatch.setattr(deadline, "point_seconds", lambda: 1e-6)
    find, read_at = Generation.find, []
    with (
        mock.patch.object(SeriesStore, "withdrawals", return_value=[bytes(36)] * 50),
        mock.patch.object(
            Generation, "find", lambda *its: read_at.append(time.monotonic()) or find(*its)
        ),
        mock.patch.object(deadline, "wait_for_step") as wait,
    ):
        shop.cheat(".a")
    started, step = wait.call_args.args
    assert step == deadline.step_seconds(51, 1, 3, len(USERS)) and started <= min(read_at)


def test_replies_cannot_be_asked_for_again_before_there_are_any(shop, ledger):
    set_facts(shop, pending=Pending("0" * 64, 1.0))
    with (
        mock.patch.object(line, "END_TURN", line.RESEND_ANSWER),
        refused_for_free(ledger, "no replies to send again"),
        folder.holding(shop.run) as store,
    ):
        own = SeriesLine(shop.config)
        own.finish_pending(store)
        own._peer.channel.next_kind()
    own.close()


def at_once(*calls):
    """Each call's result or refusal. None casts a ballot until all could have got that far."""
    barrier, send_labels = threading.Barrier(len(calls)), protocol.send_labels

    def held(*arguments):
        with contextlib.suppress(threading.BrokenBarrierError):
            barrier.wait(1)
        send_labels(*arguments)

    with mock.patch.object(protocol, "send_labels", held), ThreadPoolExecutor() as threads:
        futures = [threads.submit(call) for call in calls]
        return [future.exception(PATIENCE) or future.result() for future in futures]


def test_asking_from_two_connections_at_once(shop):
    shop.ask("v")
    twin = Shop(shutil.copytree(shop.run, shop.run.with_name("twin")))
    outcomes = at_once(partial(shop.ask, ".a"), partial(twin.ask, ".a"))
    assert sorted(outcomes, key=len) == [{}, {1: [1, 0, 0]}]


def test_two_new_series_cannot_both_take_the_last_of_the_budget(tmp_path):
    with social_party(links_of(RING), MEMBERS, ledger_in(tmp_path, NOISELESS)):
        outcomes = at_once(*(partial(Shop(tmp_path / name).ask, "va") for name in "ab"))
    (refusal,) = [outcome for outcome in outcomes if isinstance(outcome, PeerError)]
    assert "1000 of 1000 (policy.epsilon_budget)" in str(refusal)


def test_hanging_up_on_a_real_server_stops_no_work_and_saves_no_charge(tmp_path):
    """The test holds the record, so that the work outlasts the server's patience."""
    write_trial_set(tmp_path / "certs", ())
    (tmp_path / "members.txt").write_text("\n".join(USERS))
    keys = MEMBERS | {"policy.epsilon_budget": NOISELESS}
    with Service(tmp_path, tmp_path / "certs", keys) as service:
        shop = Shop(tmp_path / "run", service.config())
        shop.ask("v.v")
        (path,) = tmp_path.glob("ledger.json.series/*/record.sqlite")
        with SeriesRecord.opened(path) as record, record.transaction(writes=False):
            assert record.requests == 1

            def hang_up(*_):
                wait_until(path.with_name("record.sqlite-journal").exists)
                raise KeyboardInterrupt

            with (
                mock.patch.object(line.Answered, "receive", hang_up),
                pytest.raises(KeyboardInterrupt),
            ):
                shop.ask(".a")
            time.sleep(5)
        wait_until(lambda: "Answered request 1" in service.log)
        with folder.holding(shop.run) as store, contextlib.closing(SeriesLine(shop.config)) as own:
            own.finish_pending(store)
    assert shop.series.counts[-1].tolist() == [1, 0, 1]
