"""``sparsefed welcome``."""

from pathlib import Path
from typing import Annotated

import typer

from sparsefed.cli.arguments import Overrides, RunArgument


def welcome(
    run: RunArgument,
    users: Annotated[Path, typer.Argument(metavar="USERS", help="A file with one id a line.")],
    overrides: Overrides = None,
) -> None:
    """Add new users to a private run's model, from their friends' tastes.

    Nothing is trained, and no privacy budget is spent.
    """
    from sparsefed.cli.summary import MB, budget_left, table
    from sparsefed.jobs import welcome as job
    from sparsefed.tracking.delivery import sending_apart

    with sending_apart(job.settings_for(run.expanduser(), overrides or ()).tracking):
        done = job.welcome(run, users, overrides or ())
    rows = {"added": f"{done.added:,} users", "skipped": f"{done.known:,} already known"}
    if done.unanswered:
        rows["unanswered"] = f"{done.unanswered:,} whom the social party does not know"
    rows["cost"] = f"{done.secure_seconds:.1f} s, {done.total_bytes / MB:,.1f} MB"
    rows["privacy"] = f"ε = 0 spent{budget_left(done.epsilon_left)}"
    print(table(rows), end="")
