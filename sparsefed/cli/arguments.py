"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigArgument = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG",
        help="A YAML file, or a shipped config: demo, epinions, librarything, filmtrust, lastfm.",
    ),
]

Overrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="KEY=VALUE",
        help="Config keys to override, such as model.factors=10. Values are read as YAML.",
        show_default=False,
    ),
]

RunArgument = Annotated[
    Path, typer.Argument(metavar="RUN", help="The folder that `sparsefed train` wrote.")
]

JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
