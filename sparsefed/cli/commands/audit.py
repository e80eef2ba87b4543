"""``sparsefed audit``."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from sparsefed.cli.arguments import ConfigArgument, JsonOption, Overrides

log = logging.getLogger(__name__)


def audit(
    config: ConfigArgument,
    overrides: Overrides = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the report and plot.  [default: a new one in runs/]"),
    ] = None,
    users: Annotated[
        int | None, typer.Option(min=1, help="How many users' friends to seek.  [default: 500]")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure how much of the graph this config's releases give away.

    It needs both the ratings and the links on this host, and contacts no peer.
    """
    from sparsefed.config.load import load_config

    settings = load_config(config, overrides or ())

    from sparsefed.runs.folder import open_report_folder
    from sparsefed.runs.formats import to_json
    from sparsefed.tracking.delivery import starting_mlflow_early

    with starting_mlflow_early(settings.tracking):
        from sparsefed.jobs.audit import run as job

        with open_report_folder(out, "audit", job.REPORT) as folder:
            found = job.audit_into(folder, settings, users or job.SAMPLED_USERS)
    print(to_json(found.as_dict()) if as_json else found.summary(), end="")
    if found.protocol_shows_links:
        log.warning(
            "These figures count the releases alone. The `%s` protocol also shows the rating "
            "party where every link is, before the first epoch.",
            settings.protocol.name,
        )
    log.info("The report and its plot are in %s.", folder)
