"""``sparsefed about``."""

import json

from sparsefed.cli.arguments import Overrides
from sparsefed.cli.commands.welcome import PartyArgument, UsersArgument, run_named
from sparsefed.errors import SparsefedError


def about(name: PartyArgument, users: UsersArgument, overrides: Overrides = None) -> None:
    """Print all that this party has stored about each user, as one JSON object a line.

    A line holds nothing of anyone else, and can be handed to that person. Your own data files are
    not included. Exits with 1 if some copy could not be read.
    """
    if (run := run_named(name)) is not None:
        from sparsefed.jobs.about import rating_party

        reports, unreached = rating_party.about(run, users, overrides or ())
    else:
        from sparsefed.config.load import load_config
        from sparsefed.jobs.about import social_party

        reports, unreached = social_party.about(load_config(name, overrides or ()), users), []
    for report in reports:
        print(json.dumps(report.as_dict()))
    if unreached:
        raise SparsefedError(" ".join([*unreached, "So these reports may be incomplete."]))
