"""``sparsefed welcome``, ``forget`` and ``tallies``: a finished run's users, from day to day."""

import json
from pathlib import Path
from typing import Annotated

import typer

from sparsefed.cli.arguments import JsonOption, Overrides, RunArgument
from sparsefed.cli.rows import FormatOption, RowFormat, write_rows
from sparsefed.errors import DataError, InputError, SparsefedError

UsersArgument = Annotated[Path, typer.Argument(metavar="USERS", help="A file with one id a line.")]
MOST_NAMED = 10


def welcome(
    run: RunArgument, users: UsersArgument, overrides: Overrides = None, as_json: JsonOption = False
) -> None:
    """Add new users to a private run's model, from their friends' tastes.

    Nothing is trained, and no privacy budget is spent.
    """
    from sparsefed.cli.summary import budget_left, table
    from sparsefed.jobs import welcome as job
    from sparsefed.tracking.delivery import starting_mlflow_early
    from sparsefed.transport.frames import printable

    config = job.settings_for(run.expanduser(), overrides or ())
    with starting_mlflow_early(config.tracking):
        done = job.welcome(run, users, overrides or ())
    if as_json:
        cost = {"secure_seconds": done.secure_seconds, "total_bytes": done.total_bytes}
        print(json.dumps(done.ids | cost, indent=2))
        return
    rows = {
        "added": f"{done.added:,} user{'s' * (done.added != 1)}",
        "skipped": f"{done.known:,} already known",
    }
    if unanswered := done.ids["unanswered"]:
        named = ", ".join(map(printable, unanswered[:MOST_NAMED]))
        more = " and more (--json lists all)" * (len(unanswered) > MOST_NAMED)
        rows["unanswered"] = (
            f"{done.unanswered:,} with no tally from the social party: {named}{more}"
        )
    rows["cost"] = f"{done.secure_seconds:.1f} s, and {done.total_bytes / 1e3:,.1f} kB of traffic"
    left = budget_left(done.epsilon_left)
    rows["privacy"] = f"no new charge; the series' ε = {done.epsilon:g} covers this{left}"
    print(table(rows), end="")


def forget(
    name: Annotated[
        str,
        typer.Argument(metavar="RUN|CONFIG", help="A run's folder, or the social party's config."),
    ],
    users: UsersArgument,
    overrides: Overrides = None,
) -> None:
    """Erase users from a run with its series, or from the social party's records.

    Delete them from your own data files too. Exits with 1 if some copy could not be reached.
    """
    from sparsefed.config.load import load_config, shipped_configs
    from sparsefed.jobs import forget as job

    is_run = Path(name).expanduser().is_dir()
    if is_run and name in shipped_configs():
        raise InputError(
            f"{name} is both a run's folder and a shipped config. Write ./{name} for the run, or "
            "the path of the config's file."
        )
    if is_run:
        done = job.forget(name, users, overrides or ())
        left = (
            "Until the next training, the items' vectors and the taste groups still reflect their "
            "ratings. If your data files still have them, that training brings them back."
        )
    else:
        done = job.forget_members(load_config(name, overrides or ()), users)
        left = "If data.links or data.members still has them, delete them and reload `serve`."
    print(f"Users found and erased: {len(done.forgotten):,}. {left}")
    if done.unreached:
        raise SparsefedError(" ".join([*done.unreached, "Repeat this command later."]))


def tallies(run: RunArgument, row_format: FormatOption = RowFormat.CSV) -> None:
    """Print each user's noisy count of friends in each taste group, for another recommender.

    Role `ask` counts all friends who vote, and `first_vote` has twice the noise.
    """
    from sparsefed.party.rating.series import folder
    from sparsefed.party.series.request import ASK

    if not folder.has_series(run := run.expanduser()):
        raise DataError(f"{run} has no tallies. Name a run with privacy.release=private.")
    with folder.reading(run) as store:
        series = store.snapshot()
    names = series.segments or [f"group_{at + 1}" for at in range(series.groups)]
    found = zip(series.owners.tolist(), series.roles.tolist(), series.counts.tolist(), strict=True)
    rows = (
        (series.users.ids[owner], "ask" if role == ASK else "first_vote", *counts)
        for owner, role, counts in found
    )
    write_rows(["user", "role", *names], rows, row_format)
