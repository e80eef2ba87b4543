"""The short tags of the social party's members, as the rating party keeps them beside its store.

``members.tags`` has the sorted list, at 12 bytes a member. Later changes go to the small
``members.changes``, so that a sign-up never rewrites the list, and are merged in now and then.
Both files are only a copy: without them, the next turn fetches the whole list again.
"""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from pydantic import TypeAdapter

from sparsefed.crypto.curve.blinding import TAG_BYTES
from sparsefed.errors import LimitError, PeerError
from sparsefed.files import atomic_write
from sparsefed.party.rating.series.facts import TagList
from sparsefed.party.tag_list import version_hash
from sparsefed.spans import spans

TAGS_FILE, CHANGES_FILE = "members.tags", "members.changes"
FORMAT = 1
HEADER_BYTES = 512
TAGS_PER_PART = 1 << 16
MOST_CHANGES = 1 << 16  # more are merged into the list at once
_TAG = np.dtype(f"S{TAG_BYTES}")
_NONE = np.empty(0, _TAG)
_MISMATCH = "the members' tags do not fit their version; try again"


@dataclass(frozen=True)
class _Header:
    """The start of either file. That of the changes describes the list once they are applied."""

    format: int
    list_id: str
    """Drawn for each ``members.tags``, so that changes never apply to another."""
    key_name: str
    version: str
    ever_sent: int
    added: int
    """How many tags follow."""
    removed: int = 0
    """How many more follow, in the changes."""


_HEADER = TypeAdapter(_Header)


class MemberTags:
    """The list in one folder, under the matching key with this name.

    ``ever_sent`` counts the different tags that the series has been sent so far. A change that
    would take it past ``most`` is refused, since each tag lets the social party test one id.
    """

    def __init__(self, folder: Path, key_name: str, ever_sent: int, most: int | None) -> None:
        self._folder, self._key_name, self._most = folder, key_name, most
        self.ever_sent = ever_sent
        self.version: str | None = None
        self._header: _Header | None = None
        self._listed = self._added = self._removed = _NONE
        self._load()

    def __len__(self) -> int:
        return len(self._listed) + len(self._added) - len(self._removed)

    def has(self, full_tags: Sequence[bytes]) -> np.ndarray:
        """Whether each of these tags is a member's."""
        tags = np.frombuffer(b"".join(tag[:TAG_BYTES] for tag in full_tags), _TAG)
        still_listed = _are_in(self._listed, tags) & ~_are_in(self._removed, tags)
        return still_listed | _are_in(self._added, tags)

    def replace_all(self, parts: Iterable[bytes], count: int, version: str) -> None:
        """Take a whole list of ``count`` tags as it arrives, if it is that of ``version``."""
        self._check_count(count)
        self._write_list(self._counted(parts), count, version)

    def change(self, removed: bytes, added: bytes, version: str) -> None:
        """Apply changes, if they lead to ``version``. Otherwise the next turn starts afresh."""
        if (header := self._header) is None:
            raise PeerError("a 'tags' message is garbled: it has changes to a list that we lack")
        (new,), gone = list(self._counted([added])), np.frombuffer(removed, _TAG)
        if not (removed or added) and version == self.version:
            return
        now_in = np.union1d(np.setdiff1d(self._added, gone), new)
        now_out = np.union1d(np.setdiff1d(self._removed, new), gone)
        self._added = now_in[~_are_in(self._listed, now_in)]
        self._removed = now_out[_are_in(self._listed, now_out)]
        is_right = self._version_of(self._merged()) == version
        # After a mismatch we keep no version, since our own file may be the damaged one.
        self._write_changes(replace(header, version=version if is_right else ""))
        if not is_right:
            raise PeerError(_MISMATCH)
        if len(self._added) + len(self._removed) > MOST_CHANGES:
            self.merge()

    def merge(self) -> None:
        """Write the changes into the list, which drops the tags of all who have left."""
        if self.version and (len(self._added) or len(self._removed)):
            try:
                self._write_list(self._merged(), len(self), self.version)
            except PeerError:  # the file has been damaged since it was checked
                (self._folder / TAGS_FILE).unlink()
                self._load()

    def _merged(self) -> Iterator[np.ndarray]:
        """The list with its changes, in sorted parts."""
        listed, added = self._listed, self._added
        added_before, removed_at = listed.searchsorted(added), listed.searchsorted(self._removed)
        for span in spans(len(listed), TAGS_PER_PART):
            part, bounds = listed[span.start : span.stop], [span.start, span.stop]
            if len(gone := removed_at[slice(*removed_at.searchsorted(bounds))]):
                part = np.delete(part, gone - span.start)
            if len(new := added[slice(*added_before.searchsorted(bounds))]):
                part = np.insert(part, part.searchsorted(new), new)
            yield part
        yield added[added_before == len(listed)]

    def _version_of(self, parts: Iterable[np.ndarray]) -> str:
        found = version_hash(self._key_name)
        for part in parts:
            found.update(part.data)
        return found.hexdigest()

    def _counted(self, parts: Iterable[bytes]) -> Iterator[np.ndarray]:
        """Check that the social party's tags ascend, and add the new ones to ``ever_sent``."""
        last = _NONE
        for part in parts:
            tags = np.frombuffer(part, _TAG)
            run = np.concatenate([last, tags])
            if (run[1:] <= run[:-1]).any():
                raise PeerError("a 'members' message is garbled: its tags are out of order")
            is_new = ~_are_in(self._listed, tags) & ~_are_in(self._added, tags)
            self.ever_sent += int(np.count_nonzero(is_new))
            self._check_count(self.ever_sent)
            last = run[-1:]
            yield tags

    def _check_count(self, count: int) -> None:
        if self._most is not None and count > self._most:
            raise LimitError(
                f"The social party has listed at least {count:,} different members in this series, "
                f"and privacy.max_peer_members allows {self._most:,}. Each lets it test one id "
                "against your users. Raise the limit if that is its true size and growth."
            )

    def _write_list(self, parts: Iterable[np.ndarray], count: int, version: str) -> None:
        """Replace the list by these parts, or raise if they do not make up ``version``."""
        found = version_hash(self._key_name)
        with atomic_write(self._folder / TAGS_FILE, 0o600) as file:
            file.seek(HEADER_BYTES)
            for tags in parts:
                found.update(tags.data)
                file.write(tags.data)
            if found.hexdigest() != version:
                raise PeerError(_MISMATCH)
            file.seek(0)
            name = secrets.token_hex(8), self._key_name
            _write_header(file, _Header(FORMAT, *name, version, self.ever_sent, count))
        (self._folder / CHANGES_FILE).unlink(missing_ok=True)
        self._load()

    def _write_changes(self, header: _Header) -> None:
        added, removed = len(self._added), len(self._removed)
        header = replace(header, ever_sent=self.ever_sent, added=added, removed=removed)
        with atomic_write(self._folder / CHANGES_FILE, 0o600) as file:
            _write_header(file, header)
            file.write(self._added.tobytes() + self._removed.tobytes())
        self._load()

    def _load(self) -> None:
        """Read both files. One that is missing, damaged or under another key counts as absent."""
        self.version, self._header = None, None
        self._listed = self._added = self._removed = _NONE
        header, listed = _read(self._folder / TAGS_FILE)
        if header is None:
            return
        later, changes = _read(self._folder / CHANGES_FILE)
        if later is None or later.list_id != header.list_id:
            later, changes = header, _NONE
        self.ever_sent = max(self.ever_sent, later.ever_sent)
        if header.key_name == self._key_name:
            self.version, self._header, self._listed = later.version or None, later, listed
            self._added, self._removed = changes[: later.added], changes[later.added :]


def drop_removed(folder: Path, known: TagList) -> None:
    """Rewrite the folder's list without the tags of members who have left."""
    if known.key_name is not None:
        MemberTags(folder, known.key_name, known.ever_sent, None).merge()


def _read(path: Path) -> tuple[_Header | None, np.ndarray]:
    """A file's header and its tags, which are mapped into memory and not read."""
    with suppress(FileNotFoundError, ValueError), path.open("rb") as file:
        header = _HEADER.validate_json(file.read(HEADER_BYTES))
        if header.format == FORMAT:
            count = header.added + header.removed
            return header, np.memmap(file, _TAG, "r", HEADER_BYTES, (count,)) if count else _NONE
    return None, _NONE


def _write_header(file: BinaryIO, header: _Header) -> None:
    file.write(_HEADER.dump_json(header).ljust(HEADER_BYTES))


def _are_in(sorted_tags: np.ndarray, tags: np.ndarray) -> np.ndarray:
    if not len(sorted_tags):
        return np.zeros(len(tags), bool)
    return np.asarray(sorted_tags[sorted_tags.searchsorted(tags) % len(sorted_tags)] == tags)
