"""Reading and checking the social party's files, for both ``serve`` and ``check``."""

import os

from sparsefed.config.schema import Config
from sparsefed.data.links import Links, load_links
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import ConfigError
from sparsefed.party.members import Members
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.records import SUSPENDED, SeriesRecords
from sparsefed.transport.expiry import Expiry
from sparsefed.transport.peers import Peers
from sparsefed.transport.tls import TlsStream, make_context

NO_MEMBERS_WARNING = (
    "data.members is not set, so a user counts as a member by having a link, and every request is "
    "a whole batch. A private release then holds against a rating party that follows the protocol. "
    "One that cheats in the matching, or asks twice about a user while the links change, can learn "
    "who has a link. List all users in data.members, with links or without."
)


class Admission:
    """What decides whom the social party serves: its certificates, its peers and its ledger."""

    def __init__(self, config: Config) -> None:
        self.context = make_context(config.peer, server=True)
        self.expiry = Expiry(config.peer)
        self.expiry.check()
        self.peers = Peers(config.policy.peers, str(config.peer.ca))
        self.ledger = Ledger(config.policy)
        self.ledger.read()  # refuses a corrupt one now, and not at the first release
        self.shelf = SeriesRecords(config, self.ledger)

    def check(self, stream: TlsStream) -> None:
        """Refuse a peer that is not served, also if its handshake came before a reload."""
        self.peers.check(stream.peer_identity(), stream.peer_chain())
        if stream.context is not self.context:
            self.peers.check_authority(stream.peer_chain())

    def warnings(self) -> list[str]:
        found = self.expiry.warnings()
        if warning := self.peers.warning:
            found.append(warning)
        if not os.access(folder := self.ledger.path.parent, os.W_OK):
            found.append(f"policy.ledger: {folder} is read-only, so private releases will fail.")
        if suspended := self.shelf.suspended():
            found.append(f"Suspended series: {', '.join(suspended)}. {SUSPENDED}")
        if not self.ledger.path.exists():
            found.append(
                f"There is no {self.ledger.path} yet, so this begins an empty ledger. If private "
                "releases were made before, set policy.ledger to the file that records them."
            )
        return found


def read_links(config: Config) -> tuple[Links, list[str]]:
    """The links to serve, and warnings about their members."""
    links, policy = load_links(config), config.policy
    warnings = _of_too_many_friends(config, links)
    if config.data.members:
        return links, warnings
    if len(links.users) <= policy.max_members:
        return links, [*warnings, NO_MEMBERS_WARNING]
    problem = (
        f"The links name more users than policy.max_members = {policy.max_members:,}, to which "
        "a private release pads their list. Raise it, or list the users in data.members."
    )
    if not policy.allow_exact:
        raise ConfigError(problem)
    return links, [f"{problem} Until then, only exact releases are served."]


def _of_too_many_friends(config: Config, links: Links) -> list[str]:
    most = config.limits.max_degree
    friends = Members(links, IdRule.of(config.data)).friends(config.model.symmetrize)
    if not (count := int((friends.getnnz(axis=1) > most).sum())):
        return []
    return [
        f"{count:,} users have more friends than limits.max_degree = {most:g}. Their tallies count "
        "them all, but may miss the deadline that hides how many there are. Raise the limit."
    ]
