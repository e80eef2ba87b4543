"""Reading the index: by the whole digest, from one generation, and never past any damage."""

import os
import time

import pytest

from sparsefed.crypto.curve.blinding import TAG_BYTES, blind_ids
from sparsefed.party.social.index import generation, tags
from sparsefed.party.social.index.generation import short_key
from sparsefed.party.social.index.layout import IndexUnreadableError
from tests.support.platform import IDS, digest, ring


def test_a_member_is_found_by_its_whole_digest_alone(platform, monkeypatch):
    platform.update()
    ours = digest(IDS[0])
    alike = ours[:-1] + bytes([ours[-1] ^ 1])
    with platform.index.newest() as newest:
        assert [bool(member) for member in newest.find([ours, alike])] == [True, False]
        keys = [short_key(ours), short_key(alike), b"\0" * 16, b"\xff" * 16]
        assert newest.has_keys(keys).tolist() == [True, False, False, False]
        monkeypatch.setattr(generation, "short_key", lambda _: keys[0])  # as if two keys collided
        assert newest.find([alike]) == [None]


def test_hashed_ids_that_share_their_start_are_different_members(platform):
    ids = [f"{'a' * 60}{number:04x}" for number in range(9)]
    platform.write(ids, ring(ids))
    keys = {"data.hashed_ids": True}
    platform.update(keys)
    assert platform.indexed_friends() == platform.loaded_friends(keys=keys)


def test_a_turn_keeps_its_generation_and_the_next_gets_the_newest(platform):
    platform.update()
    with platform.index.newest() as old:
        platform.write(links=[*ring(IDS), (IDS[0], IDS[5])])
        platform.update()
        assert len(old.friends(*old.find([digest(IDS[0])]), True)) == 2
        with platform.index.newest() as new:
            assert len(new.friends(*new.find([digest(IDS[0])]), True)) == 3
            assert new.tags.version == old.tags.version  # so a shop sees no change of links
    assert len(list(platform.index.folder.iterdir())) == 2  # the manifest and one generation


@pytest.mark.parametrize("name", ["members", "blocks", "friends", "tags", "manifest.json"])
@pytest.mark.parametrize("damage", ["zeroed", "cut", "deleted"])
def test_damage_fails_the_read_and_the_next_update_mends_it(platform, name, damage):
    platform.update()
    [path] = [path for path in platform.files() if path.name == name]
    if damage == "deleted":
        path.unlink()
    else:
        path.write_bytes(bytes(path.stat().st_size) if damage == "zeroed" else b"")
    with pytest.raises(IndexUnreadableError, match="sparsefed index"):
        platform.indexed_friends()
        with platform.index.newest() as newest:
            list(newest.tags.stream(7))
    assert platform.update().rebuilt
    assert platform.indexed_friends() == platform.loaded_friends()


def test_a_file_that_is_cut_during_a_turn_fails_it(platform):
    platform.update()
    with platform.index.newest() as newest:
        [member] = newest.find([digest(IDS[0])])
        os.truncate(newest.files["friends"].path, 0)
        with pytest.raises(IndexUnreadableError):
            newest.friends(member, True)


def test_changes_are_net_and_kept_for_thirty_days(platform, monkeypatch):
    versions = []
    for members in (IDS, [*IDS[1:], "guest"], [*IDS[2:], "new"], [*IDS[2:], "new", IDS[0]]):
        platform.write(members)
        platform.update()
        with platform.index.newest() as newest:
            versions.append(newest.tags.version)
    with platform.index.newest() as newest:

        def short(*ids):
            found = (blind_ids(newest.key.scalar, [digest(id_)], TAG_BYTES) for id_ in ids)
            return b"".join(sorted(found))

        changes = [newest.tags.changes_since(version) for version in versions]
        assert [(each.removed, each.added) for each in changes] == [
            (short(IDS[1]), short("new")),
            (short(IDS[1], "guest"), short("new", IDS[0])),
            (b"", short(IDS[0])),
            (b"", b""),
        ]
        assert newest.tags.changes_since("0" * 64) is None
    later = time.time() + tags.KEPT_SECONDS + 1
    monkeypatch.setattr(time, "time", lambda: later)
    with platform.index.newest() as newest:
        assert newest.tags.changes_since(versions[2]) is None
    platform.write(links=ring(IDS)[1:])
    platform.update()
    assert not any(path.name.startswith("tag-changes") for path in platform.files())
