"""From a config key to its rows: files, a query, a DataFrame in their place, or the demo set."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from sparsefed.config.data import DataConfig
from sparsefed.config.schema import Config
from sparsefed.data.entries import Entries, IdColumn
from sparsefed.data.faults import Public
from sparsefed.data.reading import roles
from sparsefed.data.reading.roles import Edition
from sparsefed.data.reading.sources import sources_of
from sparsefed.data.sets import demo
from sparsefed.data.user_ids import IdRule, likely_kind
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

log = logging.getLogger(__name__)

OptionalFrame: TypeAlias = "DataFrame | None"  # rows that are passed in place of a file, if any are


def is_demo(data: DataConfig, key: str) -> bool:
    """Whether a key stands for the built-in set. A file named in its place is really read."""
    default = DataConfig.model_fields[key].default
    return data.dir == demo.DEMO_DIR and default is not None and getattr(data, key) == default


def has_source(data: DataConfig, key: str) -> bool:
    """Whether ``data.<key>`` is set to something that is there."""
    try:
        return bool(sources_of(data, key))
    except InputError:
        return False


def link_kind(data: DataConfig) -> roles.Kind:
    """How ``data.links`` is read."""
    kind = roles.LINKS.given(data.link_columns, data.encoding)
    return replace(kind, format=data.link_format, id_rule=IdRule.of(data))


def user_list_kind(data: DataConfig) -> roles.Kind:
    """How a list of users is read."""
    return replace(roles.USERS, encoding=data.encoding, id_rule=IdRule.of(data))


def read_ratings(
    config: Config, key: str, frame: OptionalFrame = None, edition: Edition = Edition.CURRENT
) -> Entries:
    """The rows of ``data.ratings``, ``data.validation`` or ``data.test``."""
    data = config.data
    if frame is None and is_demo(data, key):
        return _synthetic("ratings", demo.demo_set().ratings, "item", data)
    needs_values = config.model.feedback == "explicit" or data.min_rating is not None
    kind = (roles.RATINGS if needs_values else roles.INTERACTIONS).given(
        data.columns, data.encoding
    )
    kind = replace(kind, format=data.rating_format, id_rule=IdRule.of(data), edition=edition)
    return _read(data, key, kind, frame)


def read_links(config: Config, frame: OptionalFrame = None) -> Entries:
    """The rows of ``data.links``."""
    if frame is None and is_demo(config.data, "links"):
        return _synthetic("links", demo.demo_set().links, "user", config.data)
    return _read(config.data, "links", link_kind(config.data), frame)


def read_user_list(
    data: DataConfig, key: str, known: list[str], edition: Edition = Edition.CURRENT
) -> list[str]:
    """The ids in ``data.users`` or ``data.members``. ``known`` are those of the main file."""
    from sparsefed.data.lists import read_list

    kind = replace(user_list_kind(data), edition=edition)
    return read_list(sources_of(data, key), kind, Vocabulary(known))


def _read(data: DataConfig, key: str, kind: roles.Kind, frame: OptionalFrame) -> Entries:
    # Imported late: pyarrow costs a process 0.1 s and 50 MB, which the demo set does not need.
    from sparsefed.data.reading.convert import to_entries
    from sparsefed.data.reading.formats import read_tables
    from sparsefed.data.reading.typed.frames import read_frame

    if frame is None:
        entries = to_entries(read_tables(sources_of(data, key), kind), kind)
    else:
        entries = to_entries([read_frame(frame, f"The {key} DataFrame", kind)], kind)
    if key in ("ratings", "links"):
        suggest_user_ids(entries.name, entries.first.texts, kind.id_rule)
    return entries


def suggest_user_ids(name: str, users: list[str], rule: IdRule) -> None:
    """Warn if ids that are compared as plain text look like addresses or phone numbers."""
    if rule.is_plain and (likely := likely_kind(users)) != "text":
        noun = "e-mail addresses" if likely == "email" else "phone numbers"
        log.warning(
            "%s: the user ids look like %s, and match only as exactly the same text. Set "
            "data.user_ids=%s, in both parties' configs, so that each is written one way.",
            *map(Public, (name, noun, likely)),
        )


def _synthetic(what: str, matrix: Any, second: str, data: DataConfig) -> Entries:
    log.debug("The %s are synthetic.", what)
    cells, users = matrix.tocoo(), IdRule.of(data).even(demo.synthetic_ids("user", matrix.shape[0]))
    return Entries(
        f"The synthetic demo {what}",
        IdColumn(cells.row, users),
        IdColumn(
            cells.col, users if second == "user" else demo.synthetic_ids(second, matrix.shape[1])
        ),
        cells.data,
    )
