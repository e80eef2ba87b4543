"""``sparsefed api``."""

import os
from pathlib import Path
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
    pin: Annotated[
        bool, typer.Option("--pin", help="Serve this very run, and follow no newer one.")
    ] = False,
    read_only: Annotated[
        bool,
        typer.Option("--read-only", help="Serve a copy: write nothing, and never dial."),
    ] = False,
    exclude: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Leave these items out of every list, one id a line."),
    ] = None,
) -> None:
    """Serve a run's lists and predictions over HTTP, to the shop's own servers.

    For a private run it also welcomes new users, and follows the newest finished run of the
    series. SIGHUP makes it read the run, the excluded items and the certificates again.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one user's product is too small to share
    from sparsefed.api.server import serve
    from sparsefed.jobs.serving.service import ServiceOptions
    from sparsefed.transport.address import Address

    options = ServiceOptions(overrides or (), pin, read_only, exclude and exclude.expanduser())
    serve(run.expanduser(), options, Address(host, port), wait)
