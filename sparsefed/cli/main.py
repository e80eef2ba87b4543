"""The ``sparsefed`` command. Its modules import heavy libraries late, so help is instant."""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from sparsefed import __version__
from sparsefed.cli.reporting import reporting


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

    Start with `sparsefed compare demo`, which needs no download.
    """


for _module, _name in [
    ("train", "train"), ("compare", "compare"), ("tune", "tune"), ("serve", "serve"),
    ("serve", "certs"), ("predict", "predict"), ("predict", "recommend"), ("audit", "audit"),
    ("bench", "bench"), ("ui", "ui"), ("ui", "sync"),
]:  # fmt: skip
    if find_spec(f"sparsefed.cli.{_module}"):
        app.command()(getattr(import_module(f"sparsefed.cli.{_module}"), _name))
if find_spec("sparsefed.cli.data"):
    app.add_typer(import_module("sparsefed.cli.data").app, name="data")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with 0, 2 for bad input, or 1 for any other failure."""
    app(arguments, prog_name="sparsefed")
