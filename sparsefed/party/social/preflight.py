"""Reading and checking the social party's certificates and ledger, for ``serve`` and ``check``."""

import os

from sparsefed.config.schema import Config
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.records import SUSPENDED, SeriesRecords
from sparsefed.protocols import registry
from sparsefed.transport.expiry import Expiry
from sparsefed.transport.peers import Peers
from sparsefed.transport.tls import TlsStream, make_context


class Admission:
    """What decides whom the social party serves: its certificates, its peers and its ledger."""

    def __init__(self, config: Config) -> None:
        self.context = make_context(config.peer, server=True)
        self.expiry = Expiry(config.peer)
        self.expiry.check()
        self.peers = Peers(config.policy.peers, str(config.peer.ca))
        self.ledger = Ledger(config.policy)
        self.ledger.read()  # refuses a corrupt one now, and not at the first release
        self.records = SeriesRecords(config, self.ledger)
        self.config = self.records.settings()  # with what the live series have pinned
        if config.policy.allow_exact:
            registry.get(config.protocol.name)  # a broken plug-in fails now, and not in a session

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
        if suspended := self.records.suspended():
            found.append(f"Suspended series: {', '.join(suspended)}. {SUSPENDED}")
        if not self.ledger.path.exists():
            found.append(
                f"There is no {self.ledger.path} yet, so this begins an empty ledger. If private "
                "releases were made before, set policy.ledger to the file that records them."
            )
        return found
