"""``sparsefed api``."""

import os
from typing import Annotated

import typer

from sparsefed.cli.arguments import Overrides, RunArgument


def api(
    run: RunArgument,
    overrides: Overrides = None,
    host: Annotated[
        str, typer.Option(help="Where to listen. Beyond loopback, set SPARSEFED_API_TOKEN.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 7462,
    wait: Annotated[
        float,
        typer.Option(min=0, max=25, help="The seconds that a sign-up waits for the social party."),
    ] = 2.5,
) -> None:
    """Serve a run's lists and predictions over HTTP, to the shop's own servers.

    For a private run it also welcomes new users, and follows the newest finished run of the
    series. SIGHUP makes it read the run and the certificates again.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one user's product is too small to share
    from sparsefed.api.server import serve
    from sparsefed.transport.address import Address

    serve(run.expanduser(), overrides or (), Address(host, port), wait)
