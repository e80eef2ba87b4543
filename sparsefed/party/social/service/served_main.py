"""The process of one session of ``serve``. It starts before its peer is known."""

import gc
import logging
import pickle
import socket
import threading

from sparsefed.compute.child import Link, ignore_sigterm
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import InputError, PeerError
from sparsefed.party.members import members_of
from sparsefed.party.messages import Hello
from sparsefed.party.social.data_intake import index_of
from sparsefed.party.social.failures import INDEX_UNREADABLE, describe_failure, reason_for_peer
from sparsefed.party.social.index.layout import IndexUnreadableError
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.session import warm
from sparsefed.party.social.session import AdmittedPeer, SocialSession
from sparsefed.transport.relay import RelayChannel

log = logging.getLogger(__name__)

USUAL_GC_THRESHOLD = 700


def main(server: Link, end: socket.socket) -> None:
    channel = RelayChannel.over(end, None)  # no timeout: the server watches the peer
    try:
        config, links = pickle.loads(next(server))
        rule = IdRule.of(config.data)
        warm(config, index_of(config) if links is None else members_of(links, rule))
        gc.freeze()  # the imports are over, and a long session must not pile up garbage
        gc.set_threshold(USUAL_GC_THRESHOLD)
        server.send(("ready", None))
        peer = AdmittedPeer(
            channel.recv("identity").decode(),
            log,
            Ledger(config.policy),
            count=lambda event: server.send(("count", event)),
        )
        threading.Thread(target=_await_reload, args=(server, peer), daemon=True).start()
        SocialSession(config, links, channel, peer).run(Hello.receive(channel))
        ignore_sigterm()
        log.info("Done.")
    except (Exception, KeyboardInterrupt) as error:
        ignore_sigterm()
        if isinstance(error, IndexUnreadableError):
            server.send(("count", INDEX_UNREADABLE))
        elif isinstance(error, PeerError | InputError) and not channel.wait_until_ended(0):
            server.send(("count", "refusals"))  # it is we who end the session
        log.warning("Ended early: %s.", describe_failure(error).rstrip("."))
        channel.abort(reason_for_peer(error))


def _await_reload(server: Link, peer: AdmittedPeer) -> None:
    for _ in server:
        peer.outdated.set()
