"""``sparsefed index``."""

import json
import logging
from dataclasses import asdict
from typing import Annotated

import typer

from sparsefed.cli.arguments import ConfigArgument, JsonOption, Overrides

log = logging.getLogger(__name__)


def index(
    config: ConfigArgument,
    overrides: Overrides = None,
    new_key: Annotated[
        bool,
        typer.Option(
            "--new-key",
            help="Renew the matching key. All tags are computed again, and each shop fetches them "
            "and looks its users up again, at no charge.",
        ),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Build or update the social party's index of members, tags and friends.

    `serve` does that too, when it has to. If it is running, its next request uses the new index.
    """
    from sparsefed.config.load import load_config
    from sparsefed.party.social.data_intake import update_index

    report, warnings = update_index(load_config(config, overrides or ()), new_key)
    for warning in warnings:
        log.warning("%s", warning)
    print(json.dumps(asdict(report), indent=2) if as_json else report.describe())
