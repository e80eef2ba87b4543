"""``sparsefed serve`` and ``sparsefed certs``."""

from pathlib import Path
from typing import Annotated

import typer

from sparsefed.cli.arguments import ConfigArgument, Overrides


def serve(config: ConfigArgument, overrides: Overrides = None) -> None:
    """Run the social party as a service, listening on peer.address.

    It reads the links alone, logs what it releases and to whom, and stops on SIGTERM or Ctrl-C.
    SIGHUP makes it read the config, the links, the members and the certificates again.
    """
    from sparsefed.config.load import load_config
    from sparsefed.party.social.server import Server

    Server(lambda: load_config(config, overrides or ())).run()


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
