"""``sparsefed welcome``, ``forget`` and ``tallies``: a finished run's users, from day to day."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sparsefed.cli.arguments import JsonOption, Overrides, RunArgument
from sparsefed.cli.rows import FormatOption, RowFormat, write_rows
from sparsefed.errors import DataError, InputError, SparsefedError

if TYPE_CHECKING:
    from sparsefed.jobs.forget import Forgotten

UsersArgument = Annotated[Path, typer.Argument(metavar="USERS", help="A file with one id a line.")]
PartyArgument = Annotated[
    str, typer.Argument(metavar="RUN|CONFIG", help="A run's folder, or the social party's config.")
]
MOST_NAMED = 10
AFTER_ERASING = (
    "Until the next training, the items' vectors and the taste groups still reflect their ratings. "
    "If your data files still have them, that training brings them back."
)
STILL_IN_FILES = (
    "data.links or data.members still has {}. Delete them there and reload `serve`, or they come "
    "back with the files' next change."
)
AFTER_WITHDRAWING = "Keep them out of data.consent, or the next training has them vote again."


def welcome(
    run: RunArgument, users: UsersArgument, overrides: Overrides = None, as_json: JsonOption = False
) -> None:
    """Add new users to a private run's model, from their friends' tastes.

    Nothing is trained, and no privacy budget is spent.
    """
    from sparsefed.cli.summary import budget_left, table
    from sparsefed.jobs import welcome as job
    from sparsefed.tracking.delivery import starting_mlflow_early

    config = job.settings_for(run.expanduser(), overrides or ())
    with starting_mlflow_early(config.tracking):
        done = job.welcome(run, users, overrides or ())
    if as_json:
        cost = {"secure_seconds": done.secure_seconds, "total_bytes": done.total_bytes}
        refused = {"without_consent": done.without_consent} if done.without_consent else {}
        print(json.dumps(done.ids | refused | cost, indent=2))
        return
    rows = {
        "added": f"{done.added:,} user{'s' * (done.added != 1)}",
        "skipped": f"{done.known:,} already known",
    }
    without_consent = set(done.without_consent)
    if asked := [user for user in done.ids["unanswered"] if user not in without_consent]:
        named = _named(asked, MOST_NAMED)
        rows["unanswered"] = f"{len(asked):,} with no tally from the social party: {named}"
    if without_consent:
        named = _named(done.without_consent, MOST_NAMED)
        rows["not asked"] = f"{len(without_consent):,} not in data.consent: {named}"
    rows["cost"] = f"{done.secure_seconds:.1f} s, and {done.total_bytes / 1e3:,.1f} kB of traffic"
    left = budget_left(done.epsilon_left)
    rows["privacy"] = f"no new charge; the series' ε = {done.epsilon:g} covers this{left}"
    print(table(rows), end="")


def forget(
    name: PartyArgument,
    users: UsersArgument,
    overrides: Overrides = None,
    friends_only: Annotated[
        bool,
        typer.Option(
            "--friends-only",
            help="Only withdraw their ballots and delete their tallies. Their ordinary lists stay.",
        ),
    ] = False,
    retire: Annotated[
        str | None,
        typer.Option(metavar="URI", help="An MLflow store that is gone for good, with its models."),
    ] = None,
) -> None:
    """Erase users from a run with its series, or from the social party's records.

    Delete them from your own data files too. Exits with 1 if some copy could not be reached.
    """
    if (run := run_named(name)) is not None:
        from sparsefed.jobs.forget import rating_party

        if retire is not None:
            rating_party.retire_store(run, retire, overrides or ())
        done = rating_party.forget(run, users, overrides or (), friends_only)
        advice = AFTER_WITHDRAWING if friends_only else AFTER_ERASING
    elif friends_only or retire:
        raise InputError(f"--friends-only and --retire need a run's folder, and {name} is none.")
    else:
        from sparsefed.config.load import load_config
        from sparsefed.jobs.forget.social_party import forget_members

        config = load_config(name, overrides or ())
        done = members = forget_members(config, users)
        advice = "" if config.data.members else "Reload `serve`, which has the links in memory."
        if members.still_in_files:
            advice = STILL_IN_FILES.format(_named(members.still_in_files))
    outcome = "withdrawn" if friends_only else "erased"
    print(f"Users found and {outcome}: {len(done.forgotten):,}. {advice}".rstrip())
    _print_misses(done)
    if done.unreached:
        raise SparsefedError(" ".join([*done.unreached, "Repeat this command later."]))


def run_named(name: str) -> Path | None:
    """The run's folder that a ``RUN|CONFIG`` argument names, or None if it names a config."""
    from sparsefed.config.shipped import shipped_configs

    if not (path := Path(name).expanduser()).is_dir():
        return None
    if name in shipped_configs():
        raise InputError(
            f"{name} is both a run's folder and a shipped config. Write ./{name} for the run, or "
            "the path of the config's file."
        )
    return path


def _print_misses(done: "Forgotten") -> None:
    """Name every id that needs another look. None is left out, since each is a person's request."""
    if done.not_found:
        print(f"Not found, or erased earlier: {_named(done.not_found)}")
    for user, others in done.similar.items():
        print(
            f"Still stored, and like {_named([user])} but for its letter case or spelling: "
            f"{_named(others)}. If that is the same person, forget that id too."
        )


def _named(users: list[str], most: int | None = None) -> str:
    from sparsefed.transport.frames import printable

    more = " and more (--json lists all)" if most is not None and len(users) > most else ""
    return ", ".join(map(printable, users[:most])) + more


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
