"""``sparsefed compare``."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from sparsefed.cli.arguments import ConfigArgument, JsonOption, Overrides

log = logging.getLogger(__name__)


def compare(
    config: ConfigArgument,
    overrides: Overrides = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where the report goes.  [default: a new one in runs/]"),
    ] = None,
    welcomed: Annotated[
        Path | None,
        typer.Option(
            metavar="RUN",
            help="Train and spend nothing. Score the lists that this private run gave its welcomed "
            "users against what they like in the config's ratings.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Find out whether the graph helps.

    Scores the social model beside the same on a shuffled graph, and beside models with no graph,
    such as plain MF and EASE. Each model gets the same search for settings. Add
    'compare.protocols=[ins,sen]' for the paper's table of RMSE, time and traffic, 'compare.folds=5'
    to cross-validate, or 'compare.epsilons=[1,2,4,8]' for a plot of quality against privacy.
    A private release from a remote social party spends privacy.epsilon, once.
    """
    from sparsefed.config.load import load_config

    settings = load_config(config, overrides or ())

    from sparsefed.cli.summary import ui_command
    from sparsefed.runs.formats import to_json
    from sparsefed.tracking.delivery import starting_mlflow_early

    with starting_mlflow_early(settings.tracking):
        from sparsefed.jobs.compare.run import compare as run

        comparison = run(settings, out, welcomed=welcomed)
    print(to_json(comparison.as_dict()) if as_json else f"{comparison}\n", end="", flush=True)
    if as_json and comparison.epsilon_charged:  # else the table's notes have said it
        log.info("This spent ε = %g of the privacy budget.", comparison.epsilon_charged)
    log.info("The report and its plots are in %s.", comparison.folder)
    if comparison.mlflow_run_id:
        log.info("To see the runs in MLflow: %s", ui_command(settings))
