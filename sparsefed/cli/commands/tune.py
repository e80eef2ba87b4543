"""``sparsefed tune``."""

import logging
import shlex
from pathlib import Path
from typing import Annotated

import typer

from sparsefed.cli.arguments import ConfigArgument, Overrides

log = logging.getLogger(__name__)


def tune(
    config: ConfigArgument,
    overrides: Overrides = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where best.yaml goes.  [default: a new one in runs/]"),
    ] = None,
) -> None:
    """Search for the best settings on the validation part.

    Writes them as a whole config. Where both files are here, trials run in the clear. A
    private release from a remote social party spends privacy.epsilon, once.
    """
    from sparsefed.config.load import load_config

    settings = load_config(config, overrides or ())

    from sparsefed.cli.summary import table
    from sparsefed.tracking.delivery import starting_mlflow_early

    with starting_mlflow_early(settings.tracking):
        from sparsefed.jobs.tune import tune as run

        result = run(settings, out)
    first = "diverged" if result.first_score is None else f"{result.first_score:.4f}"
    rows = {
        result.metric: f"{result.best_score:.4f} (as configured: {first})",
        **{key: f"{value:g}" for key, value in result.best_settings.items()},
        "config": str(result.config_path),
    }
    print(table(rows), end="")
    print(f"{result.how} {result.spending}".strip(), flush=True)
    log.info("To train with it: sparsefed train %s", shlex.quote(str(result.config_path)))
