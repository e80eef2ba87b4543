"""``sparsefed data``: count, download or make a data set."""

import json
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from sparsefed.cli.arguments import ConfigArgument, JsonOption, Overrides
from sparsefed.cli.summary import table
from sparsefed.errors import ConfigError

app = typer.Typer(help="Count, download or make a data set.", no_args_is_help=True)


@app.command()
def stats(config: ConfigArgument, overrides: Overrides = None, as_json: JsonOption = False) -> None:
    """Count the users, items, ratings and links, and the rows that were dropped."""
    from sparsefed.config.load import load_config
    from sparsefed.data.stats import data_stats

    figures = data_stats(load_config(config, overrides or ()))
    typer.echo(json.dumps(figures, indent=2) if as_json else _as_text(figures))


@app.command()
def fetch(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="epinions, librarything, filmtrust or lastfm.")
    ],
    folder: Annotated[
        Path | None, typer.Option("--dir", help="Where to put it.", show_default="datasets/NAME")
    ] = None,
    mirror: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Download from here, in place of the known addresses."),
    ] = None,
) -> None:
    """Download a public set to where its shipped config looks for it."""
    from sparsefed.data.writing import fetch as fetching

    place = folder or Path("datasets", name)
    fetching.fetch(name, place, mirror)
    override = f" {shlex.quote(f'data.dir={folder}')}" if folder else ""
    typer.echo(f"{name} is in {place}. Credit: {fetching.public_set(name).credit}.")
    typer.echo(f"Train on it with: sparsefed train {name}{override}")


@app.command()
def synth(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The folder to write to.")],
    overrides: Overrides = None,
    shape: Annotated[
        str | None,
        typer.Option(help="demo, epinions or librarything. Needs no data.", show_default="demo"),
    ] = None,
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="CONFIG", help="Grow this config's data, not a shape."),
    ] = None,
    users: Annotated[
        int | None, typer.Option(min=1, help="A shape's users.", show_default="the shape's own")
    ] = None,
    times: Annotated[
        int, typer.Option(min=1, help="Multiply the users, keeping each one's number of links.")
    ] = 1,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same set.")] = 0,
) -> None:
    """Write a synthetic set, with a config that trains on it."""
    from sparsefed.config.load import load_config
    from sparsefed.data.writing import export

    if source and (shape or users):
        raise ConfigError("--from takes its users from the data. Leave out --shape and --users.")
    if overrides and not source:
        raise ConfigError(f"{overrides[0]} changes the config of --from, and there is no --from.")
    export.check_folder_is_free(out)
    config = load_config(source or "demo", overrides or ())
    if source:
        base, origin = export.real_set(config), f"the data of {source!r}"
    else:
        base, origin = export.shaped_set(shape or "demo", users, seed), f"shape {shape or 'demo'}"
    made = export.grown_set(base, times, seed)
    like = config if shape in (None, "demo") else None  # whose model settings suit the set
    written = export.write_set(made, out, f"{origin}, users times {times}, seed {seed}", like)
    typer.echo(
        f"Wrote a synthetic set of {made.links.shape[0]:,} users, {made.ratings.nnz:,} ratings "
        f"and {made.links.nnz:,} links."
    )
    typer.echo(f"Train on it with: sparsefed train {shlex.quote(str(written))}")


def _as_text(figures: dict[str, Any]) -> str:
    hidden = {"format", "dropped"} | (set() if figures["synthetic"] else {"synthetic"})
    rows = {key: value for key, value in figures.items() if key not in hidden}
    if "common_users" in rows:
        rows["common_users"] = f"{rows['common_users']:,} of {rows['users']:,}"
    dropped = {f"dropped: {why}": count for why, count in figures["dropped"].items() if count}
    rows |= dropped or {"dropped": 0}
    cells = {key: _as_cell(value) for key, value in rows.items() if value is not None}
    return table({key.replace("_", " "): cell.rjust(12) for key, cell in cells.items()}).rstrip()


def _as_cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return " to ".join(map(_as_cell, value))
    return f"{value:,}" if isinstance(value, int) else f"{round(value, 4):,.10g}"
