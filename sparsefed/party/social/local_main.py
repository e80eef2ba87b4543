"""The process that ``LocalParty`` starts. Its heartbeats begin before the slow imports do."""

import io
import logging
import socket
import sys

from sparsefed import errors
from sparsefed.compute.child import Link
from sparsefed.party.social.failures import describe_failure, reason_for_peer
from sparsefed.transport.channel import Channel


def main(parent: Link, end: socket.socket) -> None:
    channel = Channel.over(end, None, "the rating party")  # no timeout: it may be suspended
    sys.stderr = io.StringIO()  # no second progress bar on the parent's terminal
    try:
        _serve(parent, channel)
    except Exception as error:
        if not isinstance(error, errors.PeerError):  # the parent has its own account of that
            ours = (cls for cls in type(error).__mro__ if cls.__module__ == errors.__name__)
            parent.send((next(ours, errors.SparsefedError).__name__, describe_failure(error)))
        channel.abort(reason_for_peer(error))


def _serve(parent: Link, channel: Channel) -> None:
    from sparsefed.compute.memory import peak_bytes
    from sparsefed.config.load import load_config
    from sparsefed.data.links import load_links
    from sparsefed.party.messages import Hello
    from sparsefed.party.social.session import AdmittedPeer, SocialSession

    settings, links, series_folder = next(parent)
    config = load_config(settings)
    # Without a list of members, the users of the links are the members, and no stream tells those.
    is_streamed = series_folder is not None and config.data.members
    if links is None and not is_streamed:
        links = load_links(config)  # now, while the rating party is still reading its own files
    log = logging.getLogger("sparsefed.party.social.session")
    log.setLevel(logging.WARNING)  # a record of releases is for a party with a peer to distrust
    peer = AdmittedPeer("local", log, shape=next(parent), series_folder=series_folder)
    try:
        SocialSession(config, links, channel, peer).run(Hello.receive(channel))
    finally:
        parent.send(("peak", peak_bytes()))
