"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from sparsefed.config.shipped import shipped_configs

ConfigArgument = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG",
        help=f"A YAML file, or a shipped config: {', '.join(shipped_configs())}.",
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
