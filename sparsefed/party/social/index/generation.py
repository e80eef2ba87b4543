"""Reading one generation of the index: finding a member, and that member's friends."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparsefed.party.social.index.layout import (
    BLOCK_MEMBERS,
    BLOCK_ROW,
    BLOCKS,
    FRIEND_ROW,
    FRIENDS,
    KEY_BYTES,
    MEMBER_ROW,
    MEMBERS,
    FileReader,
    Manifest,
)
from sparsefed.party.social.index.matching_key import MatchingKey
from sparsefed.party.social.index.tags import TagList
from sparsefed.spans import spans

__all__ = ["KEY_BYTES", "Generation", "Member", "short_key"]

BLOCKS_PER_CHUNK = 256  # when many members are read in a row


def short_key(digest: bytes) -> bytes:
    """What stands for a member in friend lists and ballots.

    It is a hash and not a prefix, since with ``data.hashed_ids`` the digests are whatever a file
    says, and may share their start.
    """
    return hashlib.sha256(digest).digest()[:KEY_BYTES]


@dataclass(frozen=True, repr=False, slots=True)
class Member:
    """A member that was found, and where its friends lie."""

    key: bytes
    digest: bytes
    tag: bytes
    first_friend: int
    friends: int
    outgoing: int
    checksum: int


class Generation(AbstractContextManager["Generation"]):
    """One unchanging state of the index. It holds no object for each member.

    Every method raises ``IndexUnreadableError`` if what it reads is missing or damaged. Without
    ``links`` it has only the members and their tags.
    """

    def __init__(
        self, folder: Path, manifest: Manifest, key: MatchingKey, links: bool = True
    ) -> None:
        self.manifest, self.key = manifest, key
        self.id_rule, self.id_style = manifest.origin.id_rule, manifest.origin.id_style
        with ExitStack() as opened:
            self.files = {
                name: opened.enter_context(closing(FileReader(folder / name, expected)))
                for name, expected in manifest.files.items()
                if links or name != FRIENDS
            }
            blocks = np.frombuffer(self.files[BLOCKS].whole(), BLOCK_ROW)
            self._opened = opened.pop_all()
        self._first_keys = np.ascontiguousarray(blocks["first_key"])
        self._checksums = blocks["checksum"]
        self.tags = TagList(manifest, self.files)

    def __len__(self) -> int:
        return self.manifest.members

    def find(self, digests: Sequence[bytes]) -> list[Member | None]:
        """The member with each whole digest, or None. This reads no link."""
        rows, found = self._rows_of([short_key(digest) for digest in digests])
        members = (Member(*row) for row in rows.tolist())
        return [
            member if is_found and member.digest == digest else None
            for member, is_found, digest in zip(members, found, digests, strict=True)
        ]

    def has_keys(self, keys: Sequence[bytes]) -> np.ndarray:
        """Whether each short key is a member's."""
        return self._rows_of(keys)[1]

    def friends(self, member: Member, symmetrize: bool) -> np.ndarray:
        """The short keys of a member's friends, or without ``symmetrize`` of those it links to.

        It is one contiguous read, so that no disk cache shows which friends two members share.
        """
        size = FRIEND_ROW.itemsize
        data = self.files[FRIENDS].read(
            member.first_friend * size, member.friends * size, member.checksum
        )
        rows = np.frombuffer(data, FRIEND_ROW)
        return rows["key"][rows["outgoing"] | symmetrize]

    def member_chunks(
        self, lowest: bytes = b"\0" * KEY_BYTES, highest: bytes = b"\xff" * KEY_BYTES
    ) -> Iterator[np.ndarray]:
        """The rows of all members in order, or of the blocks that hold these short keys."""
        first, last = self._blocks_of(np.frombuffer(lowest + highest, MEMBER_ROW["key"])).tolist()
        for span in spans(last - first + 1 if len(self) else 0, BLOCKS_PER_CHUNK):
            blocks = b"".join(self._block(first + offset) for offset in span)
            yield np.frombuffer(blocks, MEMBER_ROW)

    def count_with_more_friends(self, most: float, symmetrize: bool) -> int:
        """How many members have more friends than this."""
        column = "friends" if symmetrize else "outgoing"
        return sum(int((rows[column] > most).sum()) for rows in self.member_chunks())

    def verify(self) -> None:
        """Read every file to its end, which raises if one is damaged."""
        for file in self.files.values():
            for _ in file.parts():
                pass

    def close(self) -> None:
        self._opened.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _rows_of(self, keys: Sequence[bytes]) -> tuple[np.ndarray, np.ndarray]:
        """A row for each short key, and whether it is that key's."""
        wanted = np.frombuffer(b"".join(keys), MEMBER_ROW["key"])
        rows = np.zeros(len(wanted), MEMBER_ROW)
        if not len(self):
            return rows, np.zeros(len(wanted), bool)
        for place, number in enumerate(self._blocks_of(wanted).tolist()):
            block = np.frombuffer(self._block(number), MEMBER_ROW)
            rows[place] = block[min(block["key"].searchsorted(wanted[place]), len(block) - 1)]
        return rows, rows["key"] == wanted

    def _blocks_of(self, keys: np.ndarray) -> np.ndarray:
        return np.maximum(self._first_keys.searchsorted(keys, side="right") - 1, 0)

    def _block(self, number: int) -> bytes:
        first = number * BLOCK_MEMBERS
        count, size = min(BLOCK_MEMBERS, len(self) - first), MEMBER_ROW.itemsize
        return self.files[MEMBERS].read(first * size, count * size, int(self._checksums[number]))
