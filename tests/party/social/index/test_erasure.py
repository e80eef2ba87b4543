"""An erased person is in no file of the index, and everyone else is as before."""

import pytest

from sparsefed.data.links import load_links
from sparsefed.party.social.index import exact_links, generation
from sparsefed.party.social.index.erasure import erase_from_index, still_in_files
from sparsefed.party.social.index.generation import short_key
from tests.support.platform import IDS, digest, ring


@pytest.mark.parametrize("allow_exact", [False, True])
def test_the_index_is_as_if_the_files_had_never_held_them(platform, monkeypatch, allow_exact):
    monkeypatch.setattr(generation, "BLOCKS_PER_CHUNK", 1)
    ids, keys = [f"member{number}" for number in range(600)], {"policy.allow_exact": allow_exact}
    platform.write(ids, ring(ids) + [(ids[7], id_) for id_ in ids[::3]])
    platform.update(keys)
    left = platform.index.new_folder() / "spill"  # as a killed build leaves it
    left.write_bytes(digest(ids[7]))
    for id_ in (ids[7], ids[300]):  # the first must not come back with the second's erasure
        assert erase_from_index(platform.index, [digest(id_), digest("nobody")]) == {digest(id_)}
    content = b"".join(path.read_bytes() for path in platform.files())
    for id_ in (ids[7], ids[300]):
        assert digest(id_) not in content and short_key(digest(id_)) not in content
    report = platform.update(keys)
    assert (report.rebuilt, report.members) == (False, 598)
    platform.write([id_ for id_ in ids if id_ not in (ids[7], ids[300])])
    links = load_links(platform.config())
    assert report.links == len(links)
    for symmetrize in (True, False):
        assert platform.indexed_friends(symmetrize) == platform.loaded_friends(symmetrize)
    if allow_exact:
        with platform.index.newest() as newest:
            kept = exact_links.load(newest)
        assert kept.users == links.users and (kept.matrix != links.matrix).nnz == 0
    assert platform.update(keys).new_tags == 0


def test_a_damaged_index_is_deleted_and_a_missing_one_is_not_made(platform):
    assert erase_from_index(platform.index, [digest(IDS[0])]) == set()
    assert not platform.index.folder.exists()
    platform.update()
    next(path for path in platform.files() if path.name == "tags").write_bytes(b"")
    erase_from_index(platform.index, [digest(IDS[0])])
    assert platform.files() == []


def test_the_last_member_can_be_erased(platform):
    platform.update()
    erase_from_index(platform.index, [digest(id_) for id_ in IDS])
    with platform.index.newest() as newest:
        assert (len(newest), len(newest.tags), newest.find([digest(IDS[0])])) == (0, 0, [None])


def test_either_file_may_still_name_a_person(platform):
    platform.write(["a@x.org", "b@x.org"], [("a@x.org", "C@x.org")])
    asked = ["B@x.org", "c@x.org", "d@x.org"]
    assert still_in_files(platform.config({"data.user_ids": "email"}), asked) == asked[:2]
