import random
import tracemalloc

import numpy as np
import pytest

from sparsefed.errors import LimitError, PeerError
from sparsefed.party.rating.series import member_tags
from sparsefed.party.rating.series.facts import TagList
from sparsefed.party.rating.series.member_tags import TAGS_FILE, MemberTags
from sparsefed.party.tag_list import version_hash

KEY = "a" * 32
# Zero bytes at either end are what NumPy's strings would drop.
TAGS = sorted({bytes([a] + [0] * 10 + [b]) for a in (0, 1, 128, 255) for b in (0, 1, 9, 200, 255)})


def joined(tags):
    return b"".join(sorted(tags))


def version_of(tags, key=KEY):
    found = version_hash(key)
    found.update(joined(tags))
    return found.hexdigest()


def opened(folder, most=None, key=KEY):
    return MemberTags(folder, key, 0, most)


def start_with(folder, tags, key=KEY):
    opened(folder, key=key).replace_all([joined(tags)], len(tags), version_of(tags, key))


@pytest.mark.parametrize("seed", range(3))
def test_any_changes_give_the_set_that_they_describe(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(member_tags, "TAGS_PER_PART", 3)
    monkeypatch.setattr(member_tags, "MOST_CHANGES", 12)
    draw, members, ever = random.Random(seed), set(), set()
    start_with(tmp_path, members)
    for _ in range(25):
        before, members = members, set(draw.sample(TAGS, draw.randrange(len(TAGS) + 1)))
        changes = joined(before - members), joined(members - before)
        opened(tmp_path).change(*changes, version_of(members))
        if draw.random() < 0.2:
            member_tags.drop_removed(tmp_path, TagList(KEY))
            assert (tmp_path / TAGS_FILE).read_bytes()[512:] == joined(members)
        tags, ever = opened(tmp_path), ever | members
        assert tags.has([tag + bytes(20) for tag in TAGS]).tolist() == [t in members for t in TAGS]
        assert (len(tags), tags.version) == (len(members), version_of(members))
        assert tags.ever_sent >= len(ever)


def test_one_change_rewrites_no_list_and_a_return_is_not_counted_twice(tmp_path):
    start_with(tmp_path, TAGS[1:])
    written = (tmp_path / TAGS_FILE).stat().st_ino
    opened(tmp_path).change(joined(TAGS[1:9]), TAGS[0], version_of([TAGS[0], *TAGS[9:]]))
    opened(tmp_path).change(b"", joined(TAGS[1:9]), version_of(TAGS))
    assert (tmp_path / TAGS_FILE).stat().st_ino == written
    assert opened(tmp_path).ever_sent == len(TAGS)


@pytest.mark.parametrize("harm", ["a flipped bit", "cut short", "a wrong change"])
def test_a_list_that_has_gone_wrong_is_fetched_whole_again(harm, tmp_path):
    start_with(tmp_path, TAGS[1:])
    path = tmp_path / TAGS_FILE
    stored = path.read_bytes()
    damaged = {"a flipped bit": stored[:-1] + b"\xfe", "cut short": stored[:-5]}
    path.write_bytes(damaged.get(harm, stored))
    with pytest.raises(PeerError):
        opened(tmp_path).change(b"", TAGS[0], version_of(TAGS[harm == "a wrong change" :]))
    assert opened(tmp_path).version is None
    start_with(tmp_path, TAGS)
    assert opened(tmp_path).version == version_of(TAGS)


def test_a_failed_change_or_a_new_key_does_not_get_tags_past_the_limit(tmp_path):
    start_with(tmp_path, TAGS[:5])
    with pytest.raises(PeerError, match="their version"):
        opened(tmp_path, most=10).change(b"", joined(TAGS[5:10]), "0" * 64)
    with pytest.raises(LimitError, match="at least 11"):
        opened(tmp_path, most=10).replace_all([joined(TAGS[5:11])], 6, version_of(TAGS[5:11]))
    start_with(tmp_path, TAGS[:5], key="b" * 32)
    assert opened(tmp_path).version is None and opened(tmp_path).ever_sent == 15


def test_tags_out_of_order_are_refused(tmp_path):
    with pytest.raises(PeerError, match="out of order"):
        opened(tmp_path).replace_all([TAGS[1], TAGS[0]], 2, version_of(TAGS[:2]))


def test_a_long_list_is_never_held(tmp_path):
    def parts():
        for first in range(0, 1 << 19, 1 << 13):
            yield np.arange(first, first + (1 << 13)).repeat(3).astype(">u4").tobytes()

    version = version_hash(KEY)
    for part in parts():
        version.update(part)
    tracemalloc.start()
    tags = opened(tmp_path)
    tags.replace_all(parts(), 1 << 19, version.hexdigest())
    version.update(b"\xff" * 12)
    tags.change(b"", b"\xff" * 12, version.hexdigest())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * len(tags) and (tmp_path / TAGS_FILE).stat().st_size == 512 + (12 << 19)
