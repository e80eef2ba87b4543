"""Records of formats 1 and 2, as the releases that wrote them left them."""

import json
import shutil
from pathlib import Path

import pytest

from sparsefed import ConfigError, PeerError, load_config
from sparsefed.data.links import load_links
from sparsefed.data.user_ids import IdRule
from sparsefed.model.release import settings_for_series
from sparsefed.party.rating.series import folder
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.record import RECORD, SeriesRecord
from sparsefed.party.social.series.records import SeriesRecords
from tests.released.series import seal_afresh
from tests.support.parties import MEMBERS, REMOTE, RING, config_with, links_of, social_party
from tests.support.series import Shop, ledger_in

STORED = Path(__file__).parents[3] / "released/6c75b36/stored"


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    monkeypatch.setattr(
        "sparsefed.protocols.tally.noise.sample", lambda scales, _: 0 * scales.astype(int)
    )
    return load_config("social.yaml", MEMBERS)


def test_old_roles_bar_without_a_word_and_the_old_record_is_left_unusable(config):
    """The series had no list of members, so a refusal would show that u130 had a link."""
    seal_afresh("spending.json.series")
    shop = Shop(Path("served-unlisted"), groups=5)
    with social_party(load_links(config), MEMBERS, Ledger(config.policy)):
        shop.ask("")  # all voters vote again
        found = shop.cheat("aaa", ["u130", "u131", "u134"])
    assert found[0] == found[1] == [0] * 5 and sum(found[2]) > 0
    home = Path("spending.json.series", shop.fact("id"))
    assert json.loads((home / "record.json").read_text()) == {"format": 2}
    assert not list(home.glob("replies-*"))


def test_an_old_record_that_was_copied_is_suspended_before_and_after_its_upgrade(config):
    ledger = Ledger(config.policy)
    records, shop = SeriesRecords(config, ledger), Shop(Path("served-finished"), groups=5)
    with social_party(load_links(config), MEMBERS, ledger):
        assert len(records.suspended()) == 3
        with pytest.raises(PeerError, match="is suspended"):
            shop.ask("a", ["u134"])
        assert len(records.settle_suspended(moved=True)) == 3
        assert sum(shop.ask("a", ["u134"])[0]) > 0
    assert ledger.spent("CN=rating") == 12


def test_the_roles_of_format_2_bar_aloud_and_its_rule_is_pinned_whole(tmp_path, monkeypatch):
    """u130 has asked, u136 has asked and was erased by the shop, and u0 has voted."""
    monkeypatch.chdir(shutil.copytree(STORED.parents[1] / "c1268dc/stored", tmp_path / "stored"))
    seal_afresh("spending.json.series")
    config = load_config("social.yaml", MEMBERS)
    ledger, shop = Ledger(config.policy), Shop(Path("served-first"))
    records, path = SeriesRecords(config, ledger), ledger.series_folder / shop.fact("id") / RECORD
    before, stored = records.about(["u0"]), path.read_bytes()
    assert any(each.has_ballot for each in before[0].series) and path.read_bytes() == stored
    with social_party(load_links(config), MEMBERS, ledger):
        with folder.holding(shop.run) as store:  # the ballot has no receipt, and goes all the same
            assert store.erase(["u0"], []) == ["u0"] and store.has_withdrawals
        shop.ask("")
        assert list(shop.cheat("aaaa", ["u130", "u136", "u0", "u134"])) == [3]
    (ours,) = [each for each in records.about(["u0"])[0].series if each.series == shop.fact("id")]
    assert ours.voted and not ours.has_ballot and ledger.spent("CN=rating") == 12
    with SeriesRecord.opened(path) as record:
        assert record.format == shop.fact("format") == 3 and record.count_ballots() > 50
        assert record.id_rule(IdRule(hashed=True)) == IdRule()


def test_a_series_keeps_the_rule_for_phone_numbers_that_it_was_opened_under(tmp_path):
    phones = {"data.user_ids": "phone", "data.phone_region": "DE"}
    older, ledger = {"data.mend_phones": False}, ledger_in(tmp_path)
    shop = Shop(tmp_path / "run", config_with(REMOTE, phones, older))
    reusing = phones | {"privacy.reuse": str(shop.run)}

    def rules(*keys):
        social = SeriesRecords(config_with(MEMBERS, phones, *keys), ledger).settings()
        return social.data.mend_phones, settings_for_series(config_with(reusing)).data.mend_phones

    assert rules() == (True, True)
    with social_party(links_of(RING), MEMBERS | phones | older, ledger):
        shop.ask("va")
    assert rules() == (False, False) and rules({"data.mend_phones": True})[0]
    with pytest.raises(ConfigError, match=r"data\.mend_phones=false"):
        settings_for_series(config_with(reusing, {"data.mend_phones": True}))
    with (
        social_party(links_of(RING), MEMBERS | phones, ledger),
        pytest.raises(PeerError, match=r"data\.mend_phones"),
    ):
        shop.ask("..a")
