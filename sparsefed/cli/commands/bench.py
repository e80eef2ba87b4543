"""``sparsefed bench``."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from sparsefed.cli.arguments import ConfigArgument, JsonOption, Overrides

log = logging.getLogger(__name__)

PAPER_DENSITIES = (0.2, 0.4, 0.6, 0.8, 1.0)


class SetName(StrEnum):
    EPINIONS = "epinions"
    LIBRARYTHING = "librarything"


def bench(
    config: ConfigArgument = "demo",
    overrides: Overrides = None,
    protocols: Annotated[
        str, typer.Option(help="`all`, or a list of NAME[/LAYOUT][/RETRIEVAL][:EPOCHS].")
    ] = "prepared,ins,sen",
    epochs: Annotated[
        int | None,
        typer.Option(min=1, help="By default as many as each protocol is meant for."),
    ] = None,
    shape: Annotated[
        SetName | None, typer.Option(help="Use synthetic links of this set's shape, and no files.")
    ] = None,
    users: Annotated[int | None, typer.Option(min=2, help="Use only this many users.")] = None,
    grow: Annotated[int, typer.Option(min=1, help="Grow the graph this many times.")] = 1,
    sweep: Annotated[
        bool, typer.Option("--sweep", help="Repeat with 20%, 40%, … 100% of the links.")
    ] = False,
    max_seconds: Annotated[
        float, typer.Option(min=0, help="Extrapolate a run that is expected to take longer.")
    ] = 300,
    lan: Annotated[str, typer.Option(help="Mbit/s and round trip in ms.")] = "1000,3",
    wan: Annotated[str, typer.Option(help="Mbit/s and round trip in ms.")] = "100,40",
    out: Annotated[Path | None, typer.Option(help="The folder for the table and plots.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the protocols' time, traffic, rounds and memory side by side."""
    from sparsefed.config.load import load_config
    from sparsefed.jobs.bench import entries, graphs, report, run

    settings = load_config(config, overrides or ())
    listed = entries.parse_list(protocols, settings, epochs)
    networks = [report.Network.parse("lan", lan), report.Network.parse("wan", wan)]
    source = f"synthetic, shaped like {shape}" if shape else Path(config).stem
    source += f", grown {grow}× (synthetic)" * (grow > 1)
    rows, folder = run.bench(
        settings,
        listed,
        graphs.load_graph(settings, shape and shape.value, users, grow),
        source=source,
        densities=PAPER_DENSITIES if sweep else (1.0,),
        networks=networks,
        max_seconds=max_seconds,
        out=out,
    )
    if as_json:
        print((folder / run.REPORT).read_text("utf-8"), end="")
    else:
        print(report.tables(rows, networks, source), end="")
    log.info("The table and the plots are in %s.", folder)
