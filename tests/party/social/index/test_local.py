from contextlib import closing
from unittest import mock

from sparsefed.crypto.curve import blinding
from sparsefed.data.links import load_links
from sparsefed.party.social.index.local import LocalIndex
from tests.support.platform import IDS, digest


def test_a_runs_folder_keeps_the_tags_and_neither_links_nor_ids(platform):
    config, home = platform.config({"policy.allow_exact": True}), platform.index.series_home
    with closing(LocalIndex(home, config, None)) as first:
        assert {path.name for path in platform.files()} == {
            *("manifest.json", "members", "blocks", "tags")
        }
        with mock.patch.object(blinding, "blind_ids", side_effect=AssertionError):
            second = LocalIndex(home, config, load_links(config))
        with closing(second):
            for index in (first, second, first):
                with index.newest() as newest:
                    assert len(newest.friends(*newest.find([digest(IDS[0])]), True)) == 2
