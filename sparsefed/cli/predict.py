"""``sparsefed predict`` and ``sparsefed recommend``."""

import csv
import logging
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from sparsefed.cli.arguments import RunArgument
from sparsefed.errors import InputError

log = logging.getLogger(__name__)

Encoding = Annotated[
    str | None, typer.Option(help="The file's code page, such as cp1251, if it is not Unicode.")
]


def predict(
    run: RunArgument,
    pairs: Annotated[Path, typer.Argument(metavar="PAIRS", help="A file of users and items.")],
    columns: Annotated[
        str | None,
        typer.Option(help="Where they are, as in data.columns: '{user: 0, item: 2}'."),
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Predict a rating for each pair, as CSV in the input's order."""
    from sparsefed.config.load import load_config
    from sparsefed.data.lists import read_pairs
    from sparsefed.model.saved import load_model

    reading = [f"data.columns={columns or 'null'}", f"data.encoding={encoding or 'null'}"]
    data = load_config({}, reading).data
    model = load_model(run)
    users, items = read_pairs(pairs, data.columns, data.encoding)
    for side, known, ids in (("user", model.users, users), ("item", model.items, items)):
        if unknown := int((known.ids.rows(ids) < 0).sum()):
            log.warning(
                "%d of %d pairs name an unknown %s, and get the model's fallback.",
                *(unknown, len(ids), side),
            )
    predictions = model.predict(users, items).tolist()
    _write_csv(("user", "item", "prediction"), zip(users, items, predictions, strict=True))


def recommend(
    run: RunArgument,
    user: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="A user. May be repeated.")
    ] = None,
    users: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A file of users, one id a line.")
    ] = None,
    n: Annotated[int, typer.Option("-n", min=1, help="How many items for each user.")] = 10,
    encoding: Encoding = None,
) -> None:
    """List each user's best unseen items, as CSV."""
    if bool(user) == (users is not None):
        raise InputError("Give either --user ID or --users FILE.")

    from sparsefed.config.load import load_config
    from sparsefed.data.cells import clean_id
    from sparsefed.data.lists import read_users
    from sparsefed.model.saved import load_model

    data = load_config({}, {"data.encoding": encoding}).data
    model = load_model(run)
    if users is not None:
        ids = read_users(users, data.encoding)
    else:
        ids = list(dict.fromkeys(map(clean_id, user or ())))
    if fallbacks := int(model.falls_back(ids).sum()):
        log.warning(
            "%d of %d users have no history and no known friends, and get the most popular items.",
            *(fallbacks, len(ids)),
        )
    _write_csv(("user", "rank", "item", "score"), model.recommend(ids, n))


def _write_csv(header: Sequence[str], rows: Iterable[Sequence[str | int | float]]) -> None:
    from sparsefed.data.cells import safe_cell

    plain = csv.writer(sys.stdout, lineterminator="\n")
    quoted = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(header)
    for row in rows:
        cells = [safe_cell(cell) if isinstance(cell, str) else _number(cell) for cell in row]
        # A spreadsheet may split at these, and the part after one could start a formula.
        text = "".join(cells)
        (quoted if "\r" in text or ";" in text or "\t" in text else plain).writerow(cells)


def _number(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.6f}"
