"""Writing the files of a new generation, from chunks of members and of friends in sorted order."""

import os
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np

from sparsefed.crypto.curve.blinding import POINT_BYTES, TAG_BYTES
from sparsefed.party.social.index.generation import Generation
from sparsefed.party.social.index.layout import (
    BLOCK_MEMBERS,
    BLOCK_ROW,
    BLOCKS,
    FRIEND_ROW,
    FRIENDS,
    MEMBER_ROW,
    MEMBERS,
    PART_BYTES,
    TAGS,
    FileSum,
    FileWriter,
    Manifest,
    Origin,
    TagChange,
)
from sparsefed.party.social.index.workspace import BATCH_ROWS, Workspace
from sparsefed.party.tag_list import version_hash
from sparsefed.spans import chunks

# A short tag as two numbers, which sort as its bytes do.
_TAG_HALVES = np.dtype([("high", ">u8"), ("low", ">u4")])
_START_OF_TAG = np.dtype([("short", _TAG_HALVES), ("rest", f"V{POINT_BYTES - TAG_BYTES}")])


class GenerationWriter:
    """Fills an empty folder. Call ``write_friends``, ``write_members`` and ``finish`` in turn.

    Members are numbered from 0 in the order of their short keys.
    """

    def __init__(self, folder: Path, workspace: Workspace, members: int) -> None:
        self._folder, self._workspace, self._members = folder, workspace, members
        self._sums: dict[str, FileSum] = {}
        self._friends, self._outgoing, self._checksums = np.zeros((3, members), np.uint32)

    def write_friends(self, lists: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        """Write chunks of (each row's owner, friend rows). No list may span two chunks."""
        with self._file(FRIENDS) as file:
            for owners, rows in lists:
                if not len(rows):
                    continue
                file.write(rows)
                starts = np.flatnonzero(np.diff(owners, prepend=-1))
                ends, listed = np.append(starts, len(rows)), owners[starts]
                self._friends[listed] = np.diff(ends)
                self._outgoing[listed] = np.add.reduceat(rows["outgoing"], starts, dtype=np.uint32)
                self._checksums[listed] = _checksums(rows, ends * FRIEND_ROW.itemsize)

    def write_members(self, members: Iterable[np.ndarray]) -> None:
        """Write chunks of member rows that have their keys, digests and tags."""
        self._workspace.run("CREATE TABLE new_tags (high UBIGINT, low UINTEGER)")
        written = first_friend = 0
        with self._file(MEMBERS) as file, self._file(BLOCKS) as blocks_file:
            for rows in _in_whole_blocks(members):
                numbers = slice(written, written + len(rows))
                rows["friends"], rows["outgoing"] = self._friends[numbers], self._outgoing[numbers]
                rows["checksum"] = self._checksums[numbers]
                ends = first_friend + np.cumsum(rows["friends"], dtype=np.int64)
                rows["first_friend"] = ends - rows["friends"]
                written, first_friend = numbers.stop, int(ends[-1])
                file.write(rows)
                blocks_file.write(_block_rows(rows))
                self._insert_tags("new_tags", rows["tag"].view(_START_OF_TAG)["short"])
        assert written == self._members

    def write_query(self, name: str, query: str) -> None:
        """Store the rows of a query as a Parquet file of the generation."""
        made = self._workspace.export(query)
        with self._file(name) as file, made.open("rb") as source:
            while part := source.read(PART_BYTES):
                file.write(part)
        made.unlink()

    def finish(self, origin: Origin, links: int, previous: Generation | None) -> Manifest:
        """Write the tag list and its changes since ``previous``, which has the same key."""
        version = version_hash(origin.key_name)
        with self._file(TAGS) as file:
            for tags in self._sorted_tags("SELECT DISTINCT * FROM new_tags"):
                file.write(tags)
                version.update(tags)
        changes = self._write_changes(previous, version.hexdigest()) if previous is not None else []
        folder = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
        return Manifest(
            folder=self._folder.name,
            origin=origin,
            members=self._members,
            links=links,
            tags_version=version.hexdigest(),
            tag_changes=changes,
            files=self._sums,
        )

    def _write_changes(self, previous: Generation, version: str) -> list[TagChange]:
        """Take over the recent changes of the tag list, and add this generation's."""
        steps = previous.tags.recent_steps()
        for step in steps:
            with self._file(step.file) as file:
                for part in previous.files[step.file].parts():
                    file.write(part)
        if version == previous.tags.version:
            return steps
        self._workspace.run("CREATE TABLE old_tags (high UBIGINT, low UINTEGER)")
        for part in previous.tags.stream(BATCH_ROWS):
            self._insert_tags("old_tags", np.frombuffer(part, _TAG_HALVES))
        name = f"tag-changes-{self._folder.name}"
        with self._file(name) as file:
            for tags in self._sorted_tags("FROM old_tags EXCEPT FROM new_tags"):
                file.write(tags)
            removed = file.sum.size // TAG_BYTES
            for tags in self._sorted_tags("FROM new_tags EXCEPT FROM old_tags"):
                file.write(tags)
        since = previous.tags.version
        return [*steps, TagChange(from_version=since, time=time.time(), removed=removed, file=name)]

    def _insert_tags(self, table: str, tags: np.ndarray) -> None:
        high, low = tags["high"].astype(np.uint64), tags["low"].astype(np.uint32)
        self._workspace.insert(table, {"high": high, "low": low})

    def _sorted_tags(self, query: str) -> Iterator[bytes]:
        for batch in self._workspace.batches(f"FROM ({query}) ORDER BY high, low"):
            tags = np.empty(len(batch), _TAG_HALVES)
            tags["high"], tags["low"] = batch["high"].to_numpy(), batch["low"].to_numpy()
            yield tags.tobytes()

    @contextmanager
    def _file(self, name: str) -> Iterator[FileWriter]:
        with closing(FileWriter(self._folder / name)) as file:
            self._sums[name] = file.sum
            yield file


def _checksums(rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The CRC-32 of the rows' bytes between each two of these offsets."""
    data = rows.view(np.uint8).data
    sums = (zlib.crc32(data[start:stop]) for start, stop in pairwise(ends.tolist()))
    return np.fromiter(sums, np.uint32, len(ends) - 1)


def _block_rows(members: np.ndarray) -> np.ndarray:
    blocks = [
        (block["key"][0], zlib.crc32(block.view(np.uint8).data))
        for block in chunks(members, BLOCK_MEMBERS)
    ]
    return np.array(blocks, BLOCK_ROW)


def _in_whole_blocks(members: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Copies of the rows, cut so that only the last chunk ends within a block."""
    rest = np.empty(0, MEMBER_ROW)
    for chunk in members:
        rows = np.concatenate([rest, chunk])
        whole = len(rows) - len(rows) % BLOCK_MEMBERS
        rest = rows[whole:]
        if whole:
            yield rows[:whole]
    if len(rest):
        yield rest
