"""``sparsefed predict`` and ``sparsefed recommend``."""

import logging
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sparsefed.cli.arguments import RunArgument
from sparsefed.cli.rows import FormatOption, RowFormat, write_rows
from sparsefed.errors import InputError

if TYPE_CHECKING:
    from sparsefed.config.data import DataConfig
    from sparsefed.model.saved import Model

log = logging.getLogger(__name__)

Columns = Annotated[
    str | None,
    typer.Option(
        help="Where a file's users and items are, as in data.columns: '{user: 0, item: 2}'."
    ),
]
Encoding = Annotated[
    str | None, typer.Option(help="The file's code page, such as cp1251, if it is not Unicode.")
]


def predict(
    run: RunArgument,
    pairs: Annotated[Path, typer.Argument(metavar="PAIRS", help="A file of users and items.")],
    columns: Columns = None,
    encoding: Encoding = None,
    form: FormatOption = RowFormat.CSV,
) -> None:
    """Predict a rating for each pair, in the input's order."""
    from sparsefed.data.lists import read_pairs
    from sparsefed.model.saved import load_model

    data = _reading(columns, encoding)
    model = load_model(run)
    rule, known = model.id_rule, (model.users.ids, model.items.ids)
    users, items = read_pairs(pairs, data.columns, data.encoding, known, rule)
    model = model.only(users)  # with those who were welcomed since training
    for side, own, ids in (("user", model.users, rule.even(users)), ("item", model.items, items)):
        if unknown := int((own.ids.rows(ids) < 0).sum()):
            log.warning(
                "%d of %d pairs name an unknown %s, and get the model's fallback.",
                *(unknown, len(ids), side),
            )
    predictions = model.predict(users, items).tolist()
    write_rows(("user", "item", "prediction"), zip(users, items, predictions, strict=True), form)


def recommend(
    run: RunArgument,
    user: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="A user. May be repeated.")
    ] = None,
    users: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A file of users, one id a line.")
    ] = None,
    n: Annotated[int, typer.Option("-n", min=1, help="How many items for each user.")] = 10,
    items: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Rank only these items, one id a line.")
    ] = None,
    exclude: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Leave these items out, one id a line.")
    ] = None,
    keep_seen: Annotated[
        bool, typer.Option("--keep-seen", help="Leave each user's own items in.")
    ] = False,
    history: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Users and their items, with ratings for an explicit model, to take into "
            "account without training again. Alone, it also says whose lists to print.",
        ),
    ] = None,
    columns: Columns = None,
    encoding: Encoding = None,
    form: FormatOption = RowFormat.CSV,
) -> None:
    """List each user's best unseen items."""
    if (user and users) or not (user or users or history):
        raise InputError("Give either --user ID or --users FILE, or a --history FILE.")

    from sparsefed.data.cells import clean_id, unescaped
    from sparsefed.data.lists import read_items, read_users
    from sparsefed.model.saved import load_model

    data = _reading(columns, encoding)
    model = load_model(run)
    model, ids = _with_history(model, history, data) if history else (model, [])
    known = model.users.ids
    if users:
        ids = read_users(users, data.encoding, known, model.id_rule)
    elif user:
        ids = [unescaped(clean_id(id_), known) for id_ in user]
    ids = list(dict.fromkeys(ids))
    if fallbacks := int(model.falls_back(ids).sum()):
        log.warning(
            "%d of %d users have no history and no known friends, and get the most popular items.",
            *(fallbacks, len(ids)),
        )
    candidates = read_items(items, data.encoding, model.items.ids) if items else None
    excluded = []
    if exclude:
        excluded = read_items(exclude, data.encoding, model.items.ids, may_be_empty=True)
    if excluded and not len(model.item_rows(excluded)):
        log.warning("%s: the model knows none of these items, so none is left out.", exclude)
    rows = model.recommend(ids, n, candidates, keep_seen, excluded)
    write_rows(("user", "rank", "item", "score"), rows, form)


def _reading(columns: str | None, encoding: str | None) -> "DataConfig":
    from sparsefed.config.load import load_config

    options = [f"data.columns={columns or 'null'}", f"data.encoding={encoding or 'null'}"]
    return load_config({}, options).data


def _with_history(model: "Model", path: Path, data: "DataConfig") -> tuple["Model", list[str]]:
    """The model that knows a file's history, and the users whom that file names."""
    from sparsefed.data.lists import read_history

    known = model.users.ids, model.items.ids
    named, items, rows = read_history(path, data.columns, data.encoding, known, model.id_rule)
    if model.feedback == "explicit":
        if not rows.has_values:
            log.warning("%s has no ratings, so each item counts as rated highest.", path)
        return model.with_history(named, items, rows.value if rows.has_values else None), named
    if rows.meaning == "labels":
        liked = (rows.value > 0).tolist()
        users, items = list(compress(named, liked)), list(compress(items, liked))
        return model.with_history(users, items) if items else model, named
    if len(set(rows.value.tolist())) > 1:
        log.warning(
            "%s: the model is implicit, so each row counts as a liking, whatever its number.", path
        )
    return model.with_history(named, items), named
