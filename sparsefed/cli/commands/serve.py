"""``sparsefed serve`` and ``sparsefed certs``."""

import signal
from pathlib import Path
from queue import SimpleQueue
from typing import Annotated

import typer

from sparsefed.cli.arguments import ConfigArgument, Overrides


def serve(config: ConfigArgument, overrides: Overrides = None) -> None:
    """Run the social party as a service, listening on peer.address.

    It reads the links alone, logs what it releases and to whom, and stops on SIGTERM or Ctrl-C.
    With data.members it first brings its index up to date, as `sparsefed index` does.
    SIGHUP makes it read the config, the links, the members and the certificates again.
    """
    reloads: SimpleQueue[int] = SimpleQueue()
    # Before the slow imports, during which a SIGHUP would end the process.
    previous = signal.signal(signal.SIGHUP, lambda number, _: reloads.put(number))
    try:
        from sparsefed.config.load import load_config
        from sparsefed.party.social.service.server import Server

        Server(lambda: load_config(config, overrides or ()), reloads).run()
    finally:
        signal.signal(signal.SIGHUP, previous)


def certs(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the five files.")],
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A name or IP address that the social party is dialled by. May be repeated. "
            "By default, the loopback ones.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Write certificates for a trial: ca.pem, rating.pem, rating.key, social.pem, social.key."""
    from sparsefed.transport.certificates import write_trial_set

    for path in write_trial_set(folder.expanduser(), host or ()):
        print(path)
