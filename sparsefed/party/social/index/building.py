"""Bringing the index up to date with the links and the members."""

from contextlib import ExitStack, closing
from dataclasses import dataclass

from sparsefed import progress
from sparsefed.config.schema import Config
from sparsefed.data.batches import sources_fingerprint
from sparsefed.data.links import Links
from sparsefed.data.user_ids import IdRule
from sparsefed.data.vocabulary import Vocabulary, fingerprint
from sparsefed.party.social.index import exact_links
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.index.generation import Generation
from sparsefed.party.social.index.layout import EXACT_LINKS, IndexUnreadableError, Origin
from sparsefed.party.social.index.matching_key import MatchingKey, read_keys, write_keys
from sparsefed.party.social.index.tables import GraphTables
from sparsefed.party.social.index.tagging import Tagger
from sparsefed.party.social.index.workspace import Workspace, explaining_failures
from sparsefed.party.social.index.writing import GenerationWriter
from sparsefed.party.social.sizes import AcceptedSizes, Sizes


@dataclass(frozen=True)
class Report:
    """The index after an update, and what that took."""

    members: int
    links: int
    new_tags: int
    rebuilt: bool
    key_name: str

    def describe(self) -> str:
        sizes = f"{self.members:,} members and {self.links:,} links"
        if not self.rebuilt:
            return f"The index is up to date, with {sizes}."
        return f"Indexed {sizes}, and computed {self.new_tags:,} new tags."


def update(
    index: MemberIndex,
    config: Config,
    links: Links | None = None,
    new_key: bool = False,
    may_be_empty: bool = False,
) -> Report:
    """Build a new generation, unless the newest is sound and has the same data, settings and key.

    ``links`` stands in for the files. Whatever fails leaves the newest generation as it was.
    """
    with explaining_failures(index.folder), index.changing():
        return IndexBuilder(index, config, links, may_be_empty).update(new_key)


class IndexBuilder:
    """One update of an index that the caller holds with ``changing``."""

    def __init__(
        self, index: MemberIndex, config: Config, links: Links | None, may_be_empty: bool
    ) -> None:
        self._index, self._config, self._links = index, config, links
        self._may_be_empty = may_be_empty
        self._keeps_exact_links = config.policy.allow_exact and links is None
        self._rule = IdRule.of(config.data)
        # Before any row is read: a file that changes meanwhile is then read again next time.
        self._fingerprint = (
            sources_fingerprint(config.data) if links is None else _fingerprint(links, self._rule)
        )

    def update(self, new_key: bool = False) -> Report:
        """Build a new generation if one is due. With ``new_key`` it is, and takes over no tag."""
        if new_key:
            return self._build(MatchingKey(), None)
        if (report := self._report_if_current()) is not None:
            return report
        previous = self._tags_to_take_over()
        if previous is not None:
            with previous:
                return self._build(previous.key, previous)
        keys = read_keys(self._index.key_path)
        return self._build(keys[-1] if keys else MatchingKey(), None)

    def _report_if_current(self) -> Report | None:
        try:
            with self._index.open() as newest:
                manifest = newest.manifest
                is_same = self._fingerprint and self._fingerprint == manifest.origin.fingerprint
                if not is_same or (self._keeps_exact_links and EXACT_LINKS not in manifest.files):
                    return None
                newest.verify()
        except IndexUnreadableError:
            return None
        write_keys(self._index.key_path, [newest.key])  # a killed renewal may have left two
        return Report(manifest.members, manifest.links, 0, False, newest.key.name)

    def _tags_to_take_over(self) -> Generation | None:
        """The newest generation, if all but its friend lists is sound."""
        with ExitStack() as on_failure:
            try:
                newest = on_failure.enter_context(self._index.open(links=False))
                newest.verify()
            except IndexUnreadableError:
                return None
            on_failure.pop_all()
            return newest

    def _build(self, key: MatchingKey, previous: Generation | None) -> Report:
        """The tags come last, since they take longest and the data may yet be refused."""
        index, config = self._index, self._config
        accepted = AcceptedSizes(index.series_home)
        with closing(Workspace(index.new_folder(), config.compute)) as workspace:
            tables = GraphTables(workspace, config, self._links)
            sizes = Sizes.of(config.data, tables.links, tables.members)
            accepted.check(sizes, config.data, self._may_be_empty)
            writer = GenerationWriter(index.new_folder(), workspace, tables.members)
            if self._keeps_exact_links:
                exact_links.write(writer)
            with progress.bar("Sorting the friend lists", None):
                writer.write_friends(tables.friend_lists())
            with Tagger(key, previous, config.compute) as tagger:
                writer.write_members(tagger.tagged(tables.member_chunks(), tables.members))
            origin = Origin(
                fingerprint=self._fingerprint,
                id_rule=self._rule,
                id_style=tables.id_style(),
                key_name=key.name,
            )
            index.publish(writer.finish(origin, tables.links, previous), key)
        accepted.accept(sizes)
        return Report(tables.members, tables.links, tagger.computed, True, key.name)


def _fingerprint(links: Links, rule: IdRule) -> str:
    matrix = links.matrix
    return fingerprint(links.users, matrix.indptr, matrix.indices, Vocabulary([repr(rule)]))
