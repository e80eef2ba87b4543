"""The process of one session of ``serve``. It starts before its peer is known."""

import gc
import logging
import pickle
import socket

from sparsefed.compute.child import Link, ignore_sigterm
from sparsefed.party.messages import Hello
from sparsefed.party.social.failures import describe_failure, reason_for_peer
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.session import Guest, SocialSession
from sparsefed.transport.relay import RelayChannel

log = logging.getLogger(__name__)

USUAL_GC_THRESHOLD = 700


def main(server: Link, end: socket.socket) -> None:
    channel = RelayChannel.over(end, None)  # no timeout: the server watches the peer
    try:
        config, links = pickle.loads(next(server))
        gc.freeze()  # the imports are over, and a long session must not pile up garbage
        gc.set_threshold(USUAL_GC_THRESHOLD)
        guest = Guest(next(server), log, Ledger(config.policy))
        SocialSession(config, links, channel, guest).run(Hello.receive(channel))
        ignore_sigterm()
        log.info("Done.")
    except (Exception, KeyboardInterrupt) as error:
        ignore_sigterm()
        log.warning("Ended early: %s.", describe_failure(error).rstrip("."))
        channel.abort(reason_for_peer(error))
