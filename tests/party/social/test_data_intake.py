"""What `check` and `serve` find in the data, with data.members and without."""

import pytest

from sparsefed.errors import ConfigError, DataError
from sparsefed.party.social.data_intake import accept_links, try_data, update_index
from tests.support.platform import IDS, Platform, ring

UNLISTED = {"data.members": None}


@pytest.fixture
def platform(tmp_path):
    return Platform(tmp_path)


@pytest.mark.parametrize(("symmetrize", "hubs"), [(True, 2), (False, 1)])
def test_a_trial_finds_what_a_build_does_and_leaves_nothing(platform, symmetrize, hubs):
    stars = [(IDS[0], id_) for id_ in IDS[5:15]] + [(id_, IDS[1]) for id_ in IDS[20:30]]
    platform.write(links=ring(IDS) + stars)
    config = platform.config({"limits.max_degree": 5, "model.symmetrize": symmetrize})
    trial = try_data(config)
    assert {path.name for path in platform.folder.iterdir()} == {"links.csv", "members.txt"}
    report, warnings = update_index(config)
    assert (trial.users, trial.links, trial.warnings) == (report.members, report.links, warnings)
    assert warnings[0].startswith(f"{hubs} users have more friends")


def test_a_trial_shows_the_row_that_it_refuses(platform):
    platform.write(links=[("ada", "bob", 1), ("eve", "bob", "heavy")], header="user,friend,weight")
    with pytest.raises(DataError, match="heavy"):
        try_data(platform.config())


def test_shrunk_links_are_refused_without_an_index_too_until_they_are_accepted(platform):
    strict = platform.config(UNLISTED | {"data.max_shrink": 0.2})
    accept_links(strict, may_be_empty=True)
    platform.write(links=ring(IDS)[:20])
    for attempt in (try_data, lambda config: accept_links(config, may_be_empty=True)):
        with pytest.raises(DataError, match=r"from 40 to 20.*data\.max_shrink=1"):
            attempt(strict)
    accept_links(platform.config(UNLISTED | {"data.max_shrink": 1}), may_be_empty=False)
    assert try_data(strict).links == 20


def test_an_index_needs_members_and_the_ledgers_folder(platform):
    with pytest.raises(ConfigError, match=r"needs data\.members"):
        update_index(platform.config(UNLISTED))
    with pytest.raises(DataError, match="folder that does not exist"):
        update_index(platform.config({"policy.ledger": str(platform.folder / "typo/ledger.json")}))
