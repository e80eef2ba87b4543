"""Records of format 1, as the release that wrote them left them."""

import json
import shutil
from pathlib import Path

import pytest

from sparsefed import PeerError, load_config
from sparsefed.data.links import load_links
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.records import SeriesRecords
from tests.released.series import seal_afresh
from tests.support.parties import MEMBERS, social_party
from tests.support.series import Shop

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
    folder = Path("spending.json.series", shop.fact("id"))
    assert json.loads((folder / "record.json").read_text()) == {"format": 2}
    assert not list(folder.glob("replies-*"))


def test_an_old_record_that_was_copied_is_suspended_before_and_after_its_upgrade(config):
    ledger = Ledger(config.policy)
    shelf, shop = SeriesRecords(config, ledger), Shop(Path("served-finished"), groups=5)
    with social_party(load_links(config), MEMBERS, ledger):
        assert len(shelf.suspended()) == 3
        with pytest.raises(PeerError, match="is suspended"):
            shop.ask("a", ["u134"])
        assert len(shelf.settle_suspended(moved=True)) == 3
        assert sum(shop.ask("a", ["u134"])[0]) > 0
    assert ledger.spent("CN=rating") == 12
