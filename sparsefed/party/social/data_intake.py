"""Taking in the social party's links and members: for ``serve``, ``index`` and ``check``.

With ``data.members`` they go into the index on disk. Without it they are held in memory.
"""

import os
import tempfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from sparsefed.config.schema import Config
from sparsefed.data.links import Links, load_links
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import ConfigError
from sparsefed.party.members import Members
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.index.layout import IndexUnreadableError
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.records import SeriesRecords
from sparsefed.party.social.sizes import AcceptedSizes, Sizes

if TYPE_CHECKING:  # the server imports this module, and needs no DuckDB
    from sparsefed.party.social.index.building import Report

NO_MEMBERS_WARNING = (
    "data.members is not set, so a user counts as a member by having a link, and every request is "
    "a whole batch. A private release then holds against a rating party that follows the protocol. "
    "One that cheats in the matching, or asks twice about a user while the links change, can learn "
    "who has a link. List all users in data.members, with links or without."
)


@dataclass(frozen=True)
class Trial:
    """What reading the data found, without keeping any of it."""

    users: int
    links: int
    warnings: list[str]


def index_of(config: Config) -> MemberIndex:
    """The index beside the config's ledger."""
    return MemberIndex(Ledger(config.policy).series_folder)


def uses_index(config: Config) -> bool:
    """Whether ``serve`` keeps an index. With a read-only ledger it serves exact releases alone."""
    return bool(config.data.members) and os.access(index_of(config).folder.parent, os.W_OK)


def has_generation_to_serve(config: Config) -> bool:
    """Whether an earlier build left a generation whose ids are evened out as the config's are."""
    try:
        with index_of(config).open() as newest:
            return newest.id_rule == IdRule.of(config.data)
    except IndexUnreadableError:
        return False


def update_index(
    config: Config, new_key: bool = False, may_be_empty: bool = False
) -> tuple["Report", list[str]]:
    """Bring the index up to date. Return what it then holds, and warnings about that."""
    from sparsefed.party.social.index.building import update

    if not config.data.members:
        raise ConfigError("An index needs data.members. List all your users in it, one a line.")
    ledger = Ledger(config.policy)
    ledger.read()  # refuses a mistyped folder, in which a new key would begin
    config = SeriesRecords(config, ledger).settings()
    index = index_of(config)
    report = update(index, config, new_key=new_key, may_be_empty=may_be_empty)
    with index.open() as newest:
        hubs = newest.count_with_more_friends(config.limits.max_degree, config.model.symmetrize)
    return report, _of_hubs(config, hubs)


def accept_links(config: Config, may_be_empty: bool) -> tuple[Links, list[str]]:
    """``read_links``, for links that are going to be served. It refuses what has shrunk too far."""
    links, warnings = read_links(config)
    accepted, sizes = _accepted_sizes(config), Sizes.of(config.data, len(links), len(links.users))
    accepted.check(sizes, config.data, may_be_empty)
    accepted.accept(sizes)
    return links, warnings


def try_data(config: Config) -> Trial:
    """Raise and warn of the data as a start of ``serve`` would, and change nothing."""
    if config.data.members:
        trial = _try_as_stream(config)
    else:
        links, warnings = read_links(config)
        trial = Trial(len(links.users), len(links), warnings)
    sizes = Sizes.of(config.data, trial.links, trial.users)
    _accepted_sizes(config).check(sizes, config.data, may_be_empty=True)
    return trial


def read_links(config: Config) -> tuple[Links, list[str]]:
    """All links in memory, and warnings about their members."""
    links, policy = load_links(config), config.policy
    friends = Members(links, IdRule.of(config.data)).friends(config.model.symmetrize)
    warnings = _of_hubs(config, int((friends.getnnz(axis=1) > config.limits.max_degree).sum()))
    if config.data.members:
        return links, warnings
    if len(links.users) <= policy.max_members:
        return links, [*warnings, NO_MEMBERS_WARNING]
    problem = (
        f"The links name more users than policy.max_members = {policy.max_members:,}, to which "
        "a private release pads their list. Raise it, or list the users in data.members."
    )
    if not policy.allow_exact:
        raise ConfigError(problem)
    return links, [f"{problem} Until then, only exact releases are served."]


def _try_as_stream(config: Config) -> Trial:
    """A build's first steps, in a temporary folder and without any tag."""
    from sparsefed.party.social.index.tables import GraphTables
    from sparsefed.party.social.index.workspace import Workspace, explaining_failures

    with (
        tempfile.TemporaryDirectory(prefix="sparsefed-") as scratch,
        explaining_failures(Path(scratch)),
        closing(Workspace(Path(scratch), config.compute)) as workspace,
    ):
        tables = GraphTables(workspace, config)
        hubs = tables.count_with_more_friends(config.limits.max_degree, config.model.symmetrize)
    return Trial(tables.members, tables.links, _of_hubs(config, hubs))


def _accepted_sizes(config: Config) -> AcceptedSizes:
    return AcceptedSizes(Ledger(config.policy).series_folder)


def _of_hubs(config: Config, count: int) -> list[str]:
    """The warning about so many users with more friends than the deadline allows for."""
    if not count:
        return []
    return [
        f"{count:,} users have more friends than limits.max_degree = {config.limits.max_degree:g}. "
        "Their tallies count them all, but may miss the deadline that hides how many there are. "
        "Raise the limit."
    ]
