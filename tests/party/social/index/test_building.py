"""The index holds what the in-memory reader reads, and a failed build changes nothing."""

import errno
import stat

import numpy as np
import pytest

from sparsefed.crypto.curve.blinding import TAG_BYTES, blind_ids
from sparsefed.data.links import load_links
from sparsefed.errors import DataError
from sparsefed.party.social.index import exact_links, generation, workspace, writing
from sparsefed.party.social.index.layout import FileWriter
from sparsefed.party.social.index.workspace import IndexBuildError
from sparsefed.party.tag_list import version_hash
from tests.support.platform import IDS, digest, ring

EXACT = {"policy.allow_exact": True}


@pytest.fixture
def small_chunks(monkeypatch):
    """So that lists and blocks cross the borders of chunks, as they do on a large platform."""
    monkeypatch.setattr(workspace, "BATCH_ROWS", 100)
    monkeypatch.setattr(writing, "BATCH_ROWS", 100)
    monkeypatch.setattr(generation, "BLOCKS_PER_CHUNK", 1)


def messy_rows(ids, rows, seed=0):
    """Links with a hub, repeats, self links, strangers, empty cells and every kind of weight."""
    random = np.random.default_rng(seed)
    ends = [*ids[:60], "stranger@example.com", "other@example.com", ""]
    weights = ["1", "2.5", "", "0", "-1", "inf", "0.5"]
    drawn = zip(*(random.choice(each, rows) for each in (ends, ends, weights)), strict=True)
    timed = [(*row, 1_700_000_000 + random.integers(5)) for row in drawn]
    return timed + [(id_, ids[0], 1, 1_700_000_000) for id_ in ids[100:]]


@pytest.mark.parametrize(
    ("columns", "keys"),
    [
        (2, {}),
        (3, {}),
        (4, {}),
        (3, {"data.repeats": "sum"}),
        (4, {"data.user_ids": "email"}),
    ],
)
def test_it_holds_and_drops_what_the_in_memory_reader_does(
    platform, small_chunks, caplog, columns, keys
):
    ids = [f"Member{number}@example.com" for number in range(700)]
    header = ",".join(["user", "friend", "weight", "time"][:columns])
    platform.write([*ids, ids[3]], [row[:columns] for row in messy_rows(ids, 4000)], header)
    report = platform.update(keys | EXACT)
    warned = [line for line in caplog.messages if "were dropped" in line]
    caplog.clear()
    links = load_links(platform.config(keys))
    assert warned == [line for line in caplog.messages if "were dropped" in line] != []
    assert (report.members, report.links, report.new_tags) == (700, len(links), 700)
    for symmetrize in (True, False):
        assert platform.indexed_friends(symmetrize) == platform.loaded_friends(symmetrize, keys)
    with platform.index.newest() as newest:
        kept = exact_links.load(newest)
    assert kept.users == links.users and (kept.matrix != links.matrix).nnz == 0


def test_the_tags_are_the_keys_and_their_list_is_sorted(platform):
    platform.update()
    with platform.index.newest() as newest:
        tags = [blind_ids(newest.key.scalar, [digest(id_)]) for id_ in IDS]
        assert [member.tag for member in newest.find([digest(id_) for id_ in IDS])] == tags
        parts, version = list(newest.tags.stream(16)), version_hash(newest.key.name)
        assert [len(part) // TAG_BYTES for part in parts] == [16, 16, 8]
        assert b"".join(parts) == b"".join(sorted(tag[:TAG_BYTES] for tag in tags))
        version.update(b"".join(parts))
        assert newest.tags.version == version.hexdigest()


def test_only_a_change_builds_and_only_new_members_are_tagged(platform, small_chunks):
    ids = [f"member{number}" for number in range(900)]
    platform.write(ids, ring(ids))
    first = platform.update()
    (platform.folder / "links.csv").touch()
    assert not platform.update().rebuilt
    assert platform.update({"data.repeats": "sum"}).rebuilt
    ids = [*ids[50:], "new", "newer"]
    platform.write(ids, ring(ids))
    second = platform.update()
    assert (second.members, second.new_tags, second.key_name) == (852, 2, first.key_name)
    assert platform.indexed_friends() == platform.loaded_friends()
    with platform.index.newest() as newest:
        digests = [digest(id_) for id_ in ids]
        tags = b"".join(member.tag for member in newest.find(digests))
        assert tags == blind_ids(newest.key.scalar, digests)


def test_a_lost_index_keeps_its_key_and_a_lost_or_renewed_key_is_replaced(platform):
    def version():
        with platform.index.newest() as newest:
            return newest.tags.version

    first, listed = platform.update(), version()
    platform.index.delete()
    assert (platform.update().key_name, version()) == (first.key_name, listed)
    renewed = platform.update(new_key=True)
    with platform.index.newest() as newest:
        assert newest.tags.changes_since(listed) is None
    assert len(platform.index.key_path.read_text().split()) == 1
    platform.index.key_path.unlink()
    replaced = platform.update()
    assert renewed.new_tags == replaced.new_tags == len(IDS)
    assert len({first.key_name, renewed.key_name, replaced.key_name}) == 3


def test_it_is_its_owners_alone_and_holds_no_id_and_no_key(platform):
    platform.update()
    for path in (*platform.index.folder.rglob("*"), platform.index.folder, platform.index.key_path):
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077
    key, content = platform.index.key_path.read_text().strip(), b""
    for path in platform.files():
        content += path.read_bytes()
    assert not any(secret in content for secret in (b"member1", key.encode(), bytes.fromhex(key)))


@pytest.mark.parametrize("new_key", [False, True])
def test_a_bad_file_or_a_full_disk_leaves_the_last_generation(platform, monkeypatch, new_key):
    platform.update()
    files, friends = platform.files(), platform.indexed_friends()
    key = platform.index.key_path.read_text()
    (platform.folder / "links.csv").write_bytes(b"\x1f\x8b broken")
    with pytest.raises(DataError, match=r"links\.csv"):
        platform.update(new_key=new_key)
    platform.write(links=ring(IDS[:-1]))

    def write(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(FileWriter, "write", write)
    with pytest.raises(IndexBuildError, match="No space left"):
        platform.update(new_key=new_key)
    assert (platform.files(), platform.indexed_friends()) == (files, friends)
    assert platform.index.key_path.read_text() == key


def test_shrinking_is_noticed_also_after_the_index_was_lost(platform, caplog):
    platform.update()
    platform.index.delete()
    platform.write(members=IDS[:20])
    with pytest.raises(DataError, match="members have shrunk from 40 to 20"):
        platform.update({"data.max_shrink": 0.2})
    platform.write(IDS, ring(IDS)[:10])
    with pytest.raises(DataError, match="links have shrunk from 40 to 10"):
        platform.update({"data.max_shrink": 0.2})
    assert platform.update().links == 10 and "links have shrunk" in caplog.text
    platform.write(links=ring(IDS)[:9])
    assert platform.update({"data.max_shrink": 0.2}).links == 9


def test_no_links_at_all_are_served_only_if_that_is_meant(platform):
    platform.update()
    platform.write(links=[])
    with pytest.raises(DataError, match="no link between members"):
        platform.update()
    assert platform.update(may_be_empty=True).links == 0
    assert platform.indexed_friends() == {digest(id_): [] for id_ in IDS}
