"""Taking people out of the index, and finding out whether the data files still name them."""

from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparsefed.config.protocol import ComputeConfig
from sparsefed.config.schema import Config
from sparsefed.data.batches import LinkBatches, member_batches
from sparsefed.data.user_ids import IdRule
from sparsefed.party.social.index import exact_links
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.index.generation import Generation, short_key
from sparsefed.party.social.index.layout import (
    EXACT_IDS,
    EXACT_LINKS,
    FRIEND_ROW,
    FRIENDS,
    IndexUnreadableError,
)
from sparsefed.party.social.index.workspace import Workspace, explaining_failures
from sparsefed.party.social.index.writing import GenerationWriter


def erase_from_index(
    index: MemberIndex, digests: Sequence[bytes], compute: ComputeConfig | None = None
) -> set[bytes]:
    """Leave one generation that lacks these people, and return those whom the index held.

    It is made from the newest and not from the files, which may be broken, or still hold someone
    who was erased earlier. They stay out until the files change. A damaged index is deleted.
    """
    if not index.folder.exists():
        return set()
    held: set[bytes] = set()
    with explaining_failures(index.folder), index.changing():
        try:
            with index.open() as newest:
                held = {member.digest for member in newest.find(digests) if member}
                if held:
                    newest.verify()
                    _publish_without(index, newest, held, compute or ComputeConfig())
        except IndexUnreadableError:
            index.withdraw()
    return held


def still_in_files(config: Config, ids: Sequence[str]) -> list[str]:
    """Those of these ids that ``data.members`` or ``data.links`` names. Both are streamed."""
    evened = IdRule.of(config.data).even(ids)
    wanted, found = pa.array(evened, pa.string()), set()
    for column in _id_columns(config):
        found.update(column.filter(pc.is_in(column, wanted)).unique().to_pylist())
    return [id_ for id_, even in zip(ids, evened, strict=True) if even in found]


def _id_columns(config: Config) -> Iterator[pa.Array]:
    for batch in member_batches(config) if config.data.members else ():
        yield batch["id"]
    for batch in LinkBatches(config):
        yield from (batch["user"], batch["friend"])


def _publish_without(
    index: MemberIndex, old: Generation, digests: set[bytes], compute: ComputeConfig
) -> None:
    remains = _Remains(old, digests)
    with closing(Workspace(index.new_folder(), compute)) as workspace:
        writer = GenerationWriter(index.new_folder(), workspace, len(old) - len(digests))
        if EXACT_LINKS in old.files:
            _view_exact_links(workspace, index, old, digests)
            exact_links.write(writer)
        writer.write_friends(remains.friend_lists())
        writer.write_members(remains.member_chunks())
        links = old.manifest.links - remains.lost_links
        index.publish(writer.finish(old.manifest.origin, links, old), old.key)


def _view_exact_links(
    workspace: Workspace, index: MemberIndex, old: Generation, digests: set[bytes]
) -> None:
    """Give the workspace ``members`` and ``links``: the old generation's, less these people."""
    workspace.view_file("old_members", index.folder / old.manifest.folder / EXACT_IDS)
    workspace.view_file("old_links", index.folder / old.manifest.folder / EXACT_LINKS)
    erased = "SELECT number FROM old_members WHERE digest IN (SELECT unnest(?))"
    workspace.run(f"CREATE TABLE erased AS {erased}", list(digests))
    workspace.run("CREATE VIEW members AS FROM old_members WHERE number NOT IN (FROM erased)")
    workspace.run("""
        CREATE VIEW links AS FROM old_links l
        WHERE l.user NOT IN (FROM erased) AND friend NOT IN (FROM erased)
    """)


class _Remains:
    """A generation's members and friend lists without some people, in chunks for its writer."""

    def __init__(self, generation: Generation, digests: set[bytes]) -> None:
        keys = b"".join(sorted(map(short_key, digests)))
        self._generation, self._erased = generation, np.frombuffer(keys, FRIEND_ROW["key"])
        self.lost_links = 0

    def member_chunks(self) -> Iterator[np.ndarray]:
        return (rows[self._stays(rows)] for rows in self._generation.member_chunks())

    def friend_lists(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        file, size, numbered = self._generation.files[FRIENDS], FRIEND_ROW.itemsize, 0
        for members in self._generation.member_chunks():
            counts, stays = members["friends"].astype(np.int64), self._stays(members)
            data = file.read(int(members["first_friend"][0]) * size, int(counts.sum()) * size)
            rows = np.frombuffer(data, FRIEND_ROW)
            new_numbers = numbered + np.cumsum(stays) - 1
            numbered += int(stays.sum())
            kept = stays.repeat(counts) & self._stays(rows)
            self.lost_links += int(rows["outgoing"][~kept].sum())
            yield new_numbers.repeat(counts)[kept], rows[kept]

    def _stays(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row's key is none of the erased."""
        places = np.minimum(self._erased.searchsorted(rows["key"]), len(self._erased) - 1)
        return self._erased[places] != rows["key"]
