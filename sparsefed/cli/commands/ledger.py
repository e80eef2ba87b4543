"""``sparsefed ledger``."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from sparsefed.cli.arguments import ConfigArgument, JsonOption, Overrides
from sparsefed.errors import InputError


def ledger(
    config: ConfigArgument,
    overrides: Overrides = None,
    as_json: JsonOption = False,
    moved: Annotated[
        bool,
        typer.Option(
            "--moved", help="Resume suspended series: these are the latest and only records."
        ),
    ] = False,
    restored: Annotated[
        bool, typer.Option("--restored", help="End suspended series: these records are a backup.")
    ] = False,
) -> None:
    """Show each rating party's privacy budget, spent and left, and the state of its series.

    For the social party, with the config and in the folder that `serve` runs with.
    """
    from sparsefed.config.load import load_config
    from sparsefed.party.social.ledger import Ledger
    from sparsefed.party.social.series.records import SUSPENDED, SeriesRecords
    from sparsefed.transport.frames import printable

    if moved and restored:
        raise InputError("Give --moved or --restored, and not both.")
    settings = load_config(config, overrides or ())
    policy, book = settings.policy, Ledger(settings.policy)
    records = SeriesRecords(settings, book)
    settled = records.settle_suspended(moved) if moved or restored else None
    series = records.entries()
    listed = (peer if isinstance(peer, str) else peer.subject for peer in policy.peers or ())
    subjects = sorted({*book.read(), *listed})
    peers = {s: {"epsilon_spent": book.spent(s), "epsilon_left": book.left(s)} for s in subjects}
    if as_json:
        print(json.dumps({"peers": peers, "series": list(map(asdict, series))}, indent=2))
        return
    budget = "no limit" if book.epsilon_budget is None else f"ε = {book.epsilon_budget:g}"
    state = "" if book.path.exists() else " does not exist, so nothing is spent"
    print(f"{book.path}{state}. Each rating party's budget: {budget}.")
    for entry in series:
        peer = printable(entry.peer)
        print(f"Series {entry.id} of {peer}, at ε = {entry.epsilon:g}, is {entry.state}.")
    if settled is not None:
        print(f"{len(settled)} suspended series {'resumed' if moved else 'ended'}.")
    if any(entry.state == "suspended" for entry in series):
        print(SUSPENDED)
    rows = [("rating party", "ε spent", "ε left")] if peers else []
    for subject, amounts in peers.items():
        spent, left = ("no limit" if value is None else f"{value:g}" for value in amounts.values())
        rows.append((printable(subject), spent, left))
    width = max((len(row[0]) for row in rows), default=0)
    for name, spent, left in rows:
        print(f"{name:<{width}}  {spent:>8}  {left:>8}")
