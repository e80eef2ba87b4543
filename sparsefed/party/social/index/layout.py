"""The files of one generation of the index, and how they are written and read with checksums.

Each file is an array. ``members`` is sorted by short key, and ``blocks`` has the first key of each
of its blocks, so that one read finds a member. A member's row says where its friends lie in
``friends``. ``tags`` is the sorted list of short tags that shops fetch.
"""

import os
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from sparsefed.crypto.curve.blinding import POINT_BYTES
from sparsefed.data.faults import FileError
from sparsefed.data.user_ids import IdRule
from sparsefed.party.id_mismatch import IdStyle

FORMAT = 1  # an index of any other format is built anew
MEMBERS, BLOCKS, FRIENDS, TAGS = "members", "blocks", "friends", "tags"
# Only where exact releases are allowed. These two are in Parquet.
EXACT_IDS, EXACT_LINKS = "exact-ids", "exact-links"

KEY_BYTES = 16
DIGEST_BYTES = 32
BLOCK_MEMBERS = 256
PART_BYTES = 16 << 20  # of a file that is read from end to end

MEMBER_ROW = np.dtype(
    [
        ("key", f"V{KEY_BYTES}"),
        ("digest", f"V{DIGEST_BYTES}"),
        ("tag", f"V{POINT_BYTES}"),
        ("first_friend", "<u8"),  # its first row in ``friends``
        ("friends", "<u4"),  # linked in either direction
        ("outgoing", "<u4"),  # those of them to whom the member links
        ("checksum", "<u4"),  # of its rows in ``friends``
    ]
)
BLOCK_ROW = np.dtype([("first_key", f"V{KEY_BYTES}"), ("checksum", "<u4")])
FRIEND_ROW = np.dtype([("key", f"V{KEY_BYTES}"), ("outgoing", "?")])


class IndexUnreadableError(FileError):
    """The index is missing or damaged. That must never be taken for a member without friends."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(path, problem)

    def __str__(self) -> str:
        path, problem = self.args
        return f"The index cannot be read ({path}: {problem}). `sparsefed index` builds it anew."


class FileSum(BaseModel):
    """The size and the CRC-32 of a whole file."""

    size: int
    checksum: int


class TagChange(BaseModel):
    """One step between two versions of the tag list. Its file has the removed, then the added."""

    from_version: str
    time: float
    removed: int
    file: str


class Origin(BaseModel):
    """What a generation was built from."""

    fingerprint: str | None  # of the files and the data settings; None if they cannot be told apart
    id_rule: IdRule
    id_style: IdStyle
    key_name: str


class Manifest(BaseModel):
    """Describes one generation. Replacing this file is what makes a generation the newest."""

    format: int = FORMAT
    folder: str
    origin: Origin
    members: int
    links: int
    tags_version: str
    tag_changes: list[TagChange]  # the oldest first
    files: dict[str, FileSum]


class FileWriter:
    """Appends to a new file that its owner alone can read, and keeps its checksum."""

    def __init__(self, path: Path) -> None:
        self._file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
        self.sum = FileSum(size=0, checksum=0)

    def write(self, content: bytes | np.ndarray) -> None:
        data = content if isinstance(content, bytes) else content.view(np.uint8).data
        self._file.write(data)
        self.sum.size += len(data)
        self.sum.checksum = zlib.crc32(data, self.sum.checksum)

    def close(self) -> None:
        with self._file:
            self._file.flush()
            os.fsync(self._file.fileno())


class FileReader:
    """Reads pieces of a file, which stays readable after a newer generation has replaced it.

    It does not map the file. A disk's error would then kill the process, and every page that a
    session had touched would count as its memory.
    """

    def __init__(self, path: Path, expected: FileSum) -> None:
        self.path, self.size, self._checksum = path, expected.size, expected.checksum
        try:
            self.descriptor = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise IndexUnreadableError(path, str(error.strerror)) from None
        if os.fstat(self.descriptor).st_size != self.size:
            self.close()
            raise IndexUnreadableError(path, "it has the wrong size")

    def read(self, start: int, size: int, checksum: int | None = None) -> bytes:
        """Exactly these bytes, which must have the checksum if one is given."""
        try:
            data = os.pread(self.descriptor, size, start)
        except OSError as error:
            raise IndexUnreadableError(self.path, str(error.strerror)) from None
        if len(data) != size or (checksum is not None and zlib.crc32(data) != checksum):
            raise IndexUnreadableError(self.path, "it is damaged")
        return data

    def parts(self, size: int = PART_BYTES) -> Iterator[bytes]:
        """The whole file in pieces. If it is damaged, this raises in place of the last one."""
        checksum = 0
        for start in range(0, self.size, size):
            part = self.read(start, min(size, self.size - start))
            checksum = zlib.crc32(part, checksum)
            if start + size >= self.size and checksum != self._checksum:
                raise IndexUnreadableError(self.path, "it is damaged")
            yield part

    def whole(self) -> bytes:
        return b"".join(self.parts())

    def close(self) -> None:
        os.close(self.descriptor)
