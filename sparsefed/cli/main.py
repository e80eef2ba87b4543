"""The ``sparsefed`` command. Its modules import heavy libraries late, so help is instant."""

import gc
import io
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from sparsefed import __version__
from sparsefed.cli.commands import data
from sparsefed.cli.commands.about import about
from sparsefed.cli.commands.api import api
from sparsefed.cli.commands.audit import audit
from sparsefed.cli.commands.bench import bench
from sparsefed.cli.commands.check import check
from sparsefed.cli.commands.compare import compare
from sparsefed.cli.commands.index import index
from sparsefed.cli.commands.init import init
from sparsefed.cli.commands.ledger import ledger
from sparsefed.cli.commands.predict import predict, recommend
from sparsefed.cli.commands.serve import certs, serve
from sparsefed.cli.commands.train import train
from sparsefed.cli.commands.tune import tune
from sparsefed.cli.commands.ui import sync, ui
from sparsefed.cli.commands.welcome import forget, tallies, welcome
from sparsefed.cli.reporting import reporting
from sparsefed.compute.allocator import keep_freed_memory


class _ReportingGroup(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        with reporting():
            return super().invoke(ctx)


app = typer.Typer(
    cls=_ReportingGroup,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # its tracebacks can show local variables, and so keys
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sparsefed {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Two companies train one social recommender: one has the ratings, the other the links.

    Start with `sparsefed compare paper-demo`, which needs no download.
    """


for command in (
    train,
    welcome,
    forget,
    about,
    tallies,
    check,
    compare,
    tune,
    serve,
    index,
    ledger,
    certs,
    init,
    predict,
    recommend,
    api,
    audit,
    bench,
    ui,
    sync,
):
    app.command()(command)
app.add_typer(data.app, name="data")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with 0, 2 for bad input, or 1 for any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a locale may lack ε, or an id's letters
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    # Importing torch makes a million lasting objects, which each search for garbage would walk.
    gc.set_threshold(100_000)
    keep_freed_memory()
    try:
        app(arguments, prog_name="sparsefed")
    finally:
        gc.freeze()  # and so would the interpreter's exit
