"""Reading a generation's list of short tags, and what has changed in it since an older version."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sparsefed.crypto.curve.blinding import TAG_BYTES
from sparsefed.party.social.index.layout import TAGS, FileReader, Manifest, TagChange

KEPT_SECONDS = 30 * 86400  # a shop that stays away for longer fetches the whole list again
SHORT_TAG = np.dtype(f"V{TAG_BYTES}")


@dataclass(frozen=True, repr=False)
class TagChanges:
    """What turns one version of the list into another. Each is sorted tags, joined."""

    removed: bytes
    added: bytes


class TagList:
    """The members' short tags, sorted. It depends on the key and the members, and on no link."""

    def __init__(self, manifest: Manifest, files: Mapping[str, FileReader]) -> None:
        self.version = manifest.tags_version
        self._steps, self._files = manifest.tag_changes, files

    def __len__(self) -> int:
        return self._files[TAGS].size // TAG_BYTES

    def stream(self, tags_per_part: int) -> Iterator[bytes]:
        """All tags, joined into parts that are full but for the last."""
        return self._files[TAGS].parts(tags_per_part * TAG_BYTES)

    def recent_steps(self) -> list[TagChange]:
        """The changes that lead to this version without a gap, as far back as they are kept."""
        oldest = time.time() - KEPT_SECONDS
        expired = [place for place, step in enumerate(self._steps) if step.time < oldest]
        return self._steps[max(expired, default=-1) + 1 :]

    def changes_since(self, version: str) -> TagChanges | None:
        """The net changes since that version, or None if it is unknown.

        A member who came and went in between does not show.
        """
        if version == self.version:
            return TagChanges(b"", b"")
        steps = self.recent_steps()
        starts = [place for place, step in enumerate(steps) if step.from_version == version]
        if not starts:
            return None
        tags, signs = [], []
        for step in steps[starts[-1] :]:
            tags.append(np.frombuffer(self._files[step.file].whole(), SHORT_TAG))
            signs.append(np.where(np.arange(len(tags[-1])) < step.removed, -1, 1))
        distinct, places = np.unique(np.concatenate(tags), return_inverse=True)
        net = np.bincount(places, np.concatenate(signs))
        return TagChanges(distinct[net < 0].tobytes(), distinct[net > 0].tobytes())
