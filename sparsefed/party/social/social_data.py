"""The social party's data as one session sees it. Each form is read only if it is asked for."""

from contextlib import ExitStack
from functools import cached_property

from sparsefed.config.schema import Config
from sparsefed.data.faults import cells_hidden
from sparsefed.data.links import Links, load_links
from sparsefed.data.user_ids import IdRule
from sparsefed.party.members import Members, members_of
from sparsefed.party.social.admitted_peer import AdmittedPeer
from sparsefed.party.social.index import exact_links
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.index.layout import EXACT_LINKS


class SocialData(ExitStack):
    """Gives an exact session all links in memory, and a series the index.

    ``loaded`` is what the session was handed in place of the files, if anything.
    """

    def __init__(self, config: Config, loaded: Links | None, peer: AdmittedPeer) -> None:
        super().__init__()
        self._config, self._loaded, self._peer = config, loaded, peer

    @cached_property
    def links(self) -> Links:
        """All ids and links. A served party takes them from its index, where that has them."""
        if self._loaded is not None:
            return self._loaded
        if self._peer.ledger is None:
            return load_links(self._config)
        with MemberIndex(self._peer.ledger.series_folder).open() as newest:
            if EXACT_LINKS in newest.files:
                return exact_links.load(newest)
        with cells_hidden():  # `sparsefed index` was given a config that refuses exact releases
            return load_links(self._config)

    @property
    def members(self) -> Members:
        return members_of(self.links, IdRule.of(self._config.data))

    def count_members(self) -> int:
        """How many ``members`` there are. An index tells without loading them."""
        if self._loaded is not None or self._peer.ledger is None:
            return len(self.links.users)
        with MemberIndex(self._peer.ledger.series_folder).open() as newest:
            return len(newest)

    def for_series(self) -> MemberIndex | Members:
        """The index. Only a served party without ``data.members`` has none."""
        if self._peer.ledger is None:
            return self._local_index()
        if not self._config.data.members:
            return self.members
        index = MemberIndex(self._peer.ledger.series_folder)
        if self._loaded is not None:  # no server has indexed these
            from sparsefed.party.social.index.building import update

            update(index, self._config, self._loaded, may_be_empty=True)
        return index

    def _local_index(self) -> MemberIndex:
        from sparsefed.party.social.index.local import LocalIndex

        assert self._peer.series_folder is not None
        index = LocalIndex(self._peer.series_folder, self._config, self._loaded)
        self.callback(index.close)
        return index
