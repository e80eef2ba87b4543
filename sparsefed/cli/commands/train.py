"""``sparsefed train``."""

from pathlib import Path
from typing import Annotated

import typer

from sparsefed.cli.arguments import ConfigArgument, JsonOption, Overrides


def train(
    config: ConfigArgument,
    overrides: Overrides = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="The run's folder.  [default: a new one in runs/]"),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the run in --out, or the newest in runs/.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Train a model as the rating party.

    Without peer.address, the social party starts as a process of its own. Ctrl-C saves the run.
    """
    from sparsefed.config.load import load_config

    settings = load_config(config, overrides or ())

    from sparsefed.tracking.delivery import starting_mlflow_early

    with starting_mlflow_early(settings.tracking):
        from sparsefed.cli.summary import summary
        from sparsefed.jobs.train.run import train as run
        from sparsefed.runs.formats import to_json

        result = run(settings, out, resume)
    print(to_json(result.as_dict()) if as_json else summary(result, settings), end="")
