"""``sparsefed check``."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from sparsefed.cli.arguments import ConfigArgument, JsonOption, Overrides
from sparsefed.cli.summary import table

if TYPE_CHECKING:
    from sparsefed.jobs.check import Findings, SocialFindings


def check(config: ConfigArgument, overrides: Overrides = None, as_json: JsonOption = False) -> None:
    """Try the files, the connection, the certificates, the settings and the budget.

    It spends nothing, and exits as `train` would have, or `serve` for the social party's config.
    """
    from sparsefed.config.load import load_config

    settings = load_config(config, overrides or ())

    from sparsefed.jobs import check as job
    from sparsefed.runs.formats import to_json

    if job.is_social_party(settings):
        social = job.check_social(settings)
        print(to_json(asdict(social)) if as_json else _social_summary(social), end="")
    else:
        found = job.check(settings)
        print(to_json(asdict(found)) if as_json else _summary(found), end="")


def _social_summary(found: "SocialFindings") -> str:
    budget = "no limit" if found.epsilon_budget is None else f"ε = {found.epsilon_budget:g}"
    rows = {
        "data": f"{found.users:,} users, {found.links:,} links",
        "address": found.address,
        "exact releases": "allowed" if found.allow_exact else "refused",
        "budget": f"{budget} for each rating party, recorded in {found.ledger}",
    }
    return table(rows) + "Ready to serve.\n"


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
