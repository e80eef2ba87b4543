"""``sparsefed check``."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from sparsefed.cli.arguments import ConfigArgument, JsonOption, Overrides
from sparsefed.cli.summary import table

if TYPE_CHECKING:
    from sparsefed.jobs.check import Findings


def check(config: ConfigArgument, overrides: Overrides = None, as_json: JsonOption = False) -> None:
    """Try the files, the connection, the certificates, the settings and the budget.

    For the rating party. It spends nothing, and exits as `train` would have.
    """
    from sparsefed.config.load import load_config

    settings = load_config(config, overrides or ())

    from sparsefed.jobs.check import check as run
    from sparsefed.runs.formats import to_json

    found = run(settings)
    print(to_json(asdict(found)) if as_json else _summary(found), end="")


def _summary(found: "Findings") -> str:
    rows = {"data": f"{found.users:,} users, {found.items:,} items, {found.ratings:,} ratings"}
    rows["social party"] = "not needed"
    if found.peer:
        where = "a local process" if found.peer == "local" else found.peer
        rows["social party"] = f"{where} accepts these settings, for the {found.release} release"
        rows["common users"] = (
            "hidden, since the social party has no data.members"
            if found.common_users is None
            else f"{found.common_users:,}"
        )
    if found.epsilon_to_charge is not None:
        left = (
            "no budget applies"
            if found.epsilon_left is None
            else f"ε = {found.epsilon_left:g} left"
        )
        rows["budget"] = f"{left}; training would be charged ε = {found.epsilon_to_charge:g}"
    return table(rows) + "Ready to train. Nothing was spent.\n"
