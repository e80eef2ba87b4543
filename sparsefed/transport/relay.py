"""Passing a peer's messages on to another process of the same party, and its answers back."""

import threading
from contextlib import suppress

from sparsefed.errors import PeerError
from sparsefed.transport.channel import Channel


class RelayChannel(Channel):
    """Either end of the way between the relay and the process. Reasons cross it unchanged."""

    # The peer's channel does the buffering that protocols count on. This only keeps the relay busy.
    _window = 6 << 20
    reason: str | None = None  # what the other end gave, if it aborted

    def _aborted(self, reason: str) -> str:
        self.reason = reason
        return reason


def relay(peer: Channel, process: RelayChannel) -> None:
    """Pass messages both ways until one side ends, then end the other as it did. Closes both."""
    inward = threading.Thread(target=_pass_inward, args=(peer, process), daemon=True)
    inward.start()
    with suppress(PeerError):
        _pass_on(process, peer)
    if process.reason is not None:
        peer.abort(process.reason)
    _report_end(peer, process)
    peer.close()
    process.close()
    inward.join()


def _pass_on(source: Channel, sink: Channel) -> None:
    while True:
        kind = source.next_kind()
        sink.send(kind, source.recv(kind))


def _pass_inward(peer: Channel, process: RelayChannel) -> None:
    with suppress(PeerError):
        _pass_on(peer, process)
    _report_end(peer, process)


def _report_end(peer: Channel, process: RelayChannel) -> None:
    try:
        peer.check()
    except PeerError as error:
        process.abort(str(error))
